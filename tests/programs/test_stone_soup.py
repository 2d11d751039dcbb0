"""Stone Soup as an opponent, and as an independent judge of our GOSPA."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tbdrun
from tests.support import ROOT

pytestmark = pytest.mark.long


def test_its_gospa_of_our_tracks_is_ours(tmp_path):
    from stonesoup.metricgenerator.ospametric import GOSPAMetric
    from stonesoup.types.state import State

    results = tbdrun.simulate("crossing", 4, trials=1, jobs=1, out=tmp_path)
    metric = GOSPAMetric(p=2, c=tbdrun.load_scenario("crossing").gospa_cutoff)

    def states(rows, frame):
        time = datetime(2000, 1, 1) + timedelta(seconds=frame)
        return [State(position, time) for position in rows.query("frame == @frame")[["x", "y"]].to_numpy()]

    for label, ours in results.per_frame.groupby("filter"):
        tracks = results.tracks().query("detected")
        tracks = tracks[tracks["filter"] == label]
        frames = sorted({*tracks["frame"], *results.truth()["frame"]})
        theirs = [metric.compute_gospa_metric(states(tracks, k), states(results.truth(), k))[0].value for k in frames]
        ours = ours.set_index("frame").loc[frames]
        assert_allclose([one["distance"] for one in theirs], ours["gospa"], rtol=1e-5)
        for part in ("localisation", "missed", "false"):
            assert_allclose([one[part] for one in theirs], ours[f"gospa_{part}"] ** 2, rtol=1e-5)
        assert ours["gospa_missed"].any() and ours["gospa_localisation"].any()


def test_its_tracker_follows_bright_targets_and_repeats(tmp_path):
    section = {"type": "soup_tracker:SoupTracker", "threshold": {"score": 2.5}}
    keys = {"python_path": [str(ROOT / "examples/stone_soup")], "filters": {"soup": section}}
    first, second = (
        tbdrun.simulate("crossing", 12, overrides=keys, trials=2, jobs=1, out=tmp_path / name) for name in "ab"
    )
    assert first.summary["pd_on_target"].item() > 0.7
    assert np.array_equal(first.tracks()[["label", "x"]], second.tracks()[["label", "x"]])
