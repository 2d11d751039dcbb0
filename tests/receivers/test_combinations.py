"""Every filter with every part of a receiver, and several targets and recorded noise with them."""

import numpy as np
import pytest

import tbdrun
from tests.receivers.fft import HAMMING, empty, scenario
from tests.support import ECHOES, NOISES, run, small

KINDS = {
    "marginal_pf": {"particles": 1500},
    "bernoulli_pf": {"particles": 3000, "smooth": True},
    "existence_pf": {"particles": 6000},
    "likelihood_ratio_pf": {"particles": 3000, "reseed": 0.2},
    "multi_bernoulli": {"particles": 200},
    "grid": {"velocities": 3},
    "viterbi": {"smooth": True},
    "peak": {},
    "peak_kalman": {},
    "cfar_kalman": {"cell_pfa": 1e-2, "matched": True},
    "cfar_gnn": {},
}
FLOOR = np.linspace(0, 3, 15).tolist()
RECEIVERS = {
    "tapered": {"sensor__taper": ["hann", "taylor"], "sensor__wraps": [False, True], "noise__level_db": FLOOR},
    "padded": {"sensor__taper": "hamming", "sensor__oversampling": 1.5, "sensor__wraps": True},
    "correlated": {"noise__correlation": [0.5, -0.3], "assume__noise_level": "neighbours"},
    "uneven": {"noise__level_db": FLOOR, "sensor__wraps": True},
}
SPECKLE = ("complex_gaussian", "rayleigh", "exponential")


@pytest.mark.long
@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("noise", [name for name in (*NOISES, *ECHOES) if name != "correlated"])
def test_each_filter_finds_a_bright_target_or_the_scenario_is_refused(noise, receiver):
    filters = {kind: {"type": kind, **keys} for kind, keys in KINDS.items()}
    keys = {"frames": 8, "snr_db": 24, "target__start": {"x": 4.2, "vx": 0.3, "y": 6.1, "vy": 0}, "target__p_birth": 1}
    keys |= {"target__p_death": 0, "assume__p_birth": 0.1, "assume__p_death": 0.1, **RECEIVERS[receiver]}
    kind = (ECHOES[noise][0] if noise in ECHOES else NOISES[noise])["type"]
    if receiver != "uneven" and kind not in SPECKLE and (kind, receiver) != ("gaussian", "correlated"):
        with pytest.raises(tbdrun.InputError, match=r"has no model|unknown key"):
            small("image", noise, filters, **keys)
        return
    found = run(small("image", noise, filters, **keys), 3)
    assert np.isfinite(found.score).all()
    errors = dict(zip(KINDS, np.median(found.cell_error[:, :, 3:], axis=(1, 2)), strict=True))
    assert max(errors.values()) < 1.2, errors


@pytest.mark.parametrize("noise", ["exponential", "complex_gaussian"])
def test_several_targets_share_a_tapered_frame(noise, tmp_path):
    echo = {"fluctuation": "swerling4", "phase": "random", "reference_range": 2000}
    targets = [{"start": {"x": 2800, "vx": -100}, **echo}, {"start": {"x": 1200, "vx": 30}, **echo}]
    filters = {"multi": {"type": "multi_bernoulli", "particles": 300}}
    data = scenario((32, 16), {"taper": "hamming"}, noise, {"phase": "random"}, filters, frames=15, snr_db=22).to_dict()
    del data["target"]
    options = {"trials": 4, "out": tmp_path, "jobs": 1, "overrides": {"assume.max_speed": 120}}
    summary = tbdrun.simulate(data | {"targets": targets}, **options).summary.iloc[0]
    assert summary["pd_on_target"] > 0.8
    assert summary["rmse_velocity"] < 60
    assert summary["gospa_false"] < 0.8


def test_a_target_is_injected_into_a_recording_of_tapered_frames(tmp_path):
    weights, cells, keys = HAMMING
    np.save(tmp_path / "maps.npy", np.abs(empty(np.random.default_rng(0), weights, cells, 40)) ** 2)
    noise = {"type": "recorded", "path": str(tmp_path / "maps.npy"), "law": {"type": "exponential"}}
    made = scenario(cells, keys, noise, {"start": {"x": 2000, "vx": -40}}, snr_db=16)
    results = tbdrun.simulate(made, trials=4, out=tmp_path / "out", jobs=1)
    assert results.summary["pd_on_target"][0] > 0.85


def test_the_cells_of_a_tapered_echo_fade_together():
    keys = {"snr_db": 60, "target__start": {"x": 4.3, "vx": 0, "y": 6, "vy": 0}, "target__motion__q": 0}
    keys |= {"target__p_birth": 1, "target__p_death": 0, **RECEIVERS["padded"]}
    frames = tbdrun.generate(small("image", "swerling1", **keys))["frames"]
    assert np.std(frames[:, 6, 4] / frames[:, 6, 5]) < 0.05 < np.std(frames[:, 6, 4] / 3e6)
