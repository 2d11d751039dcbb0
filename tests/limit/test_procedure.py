"""The search, on made-up trials whose limit has a closed form."""

import numpy as np
import pytest
from scipy.stats import norm

from tbdrun.limit.procedure import find_limit
from tbdrun.limit.result import DetectionLimit, describe
from tests.limit.support import follow, still_target

RISE_DB = 0.5


def search(gain_db, rates, levels, snrs=()):
    """A known signal in Gaussian noise, which a list a tenth as long makes `RISE_DB` stronger."""
    normals, quantiles = np.random.default_rng(0).normal(size=(2, 200_000))

    def run(snr_db, paths, start, stop):
        deflections = 10 ** ((snr_db + gain_db + np.array([[0], [RISE_DB]])) / 20)
        full, tenth = deflections * normals[start:stop] + deflections**2 / 2
        return {"full": full, "tenth": tenth, "quantile": quantiles[start:stop]}

    return follow(find_limit(still_target(), rates, levels, snrs), run)[0]


@pytest.mark.parametrize("gain_db", [-24, 36])
def test_it_finds_each_snr_unaided(gain_db):
    limit = search(gain_db, [1e-2, 1e-10], [0.5, 0.9])
    for entry in limit.snrs:
        expected = 20 * np.log10(norm.isf(entry.pfa) - norm.isf(entry.pd)) - gain_db
        width = entry.snr_db_high - entry.snr_db_low
        assert width < 0.4
        assert entry.snr_db == pytest.approx(expected, abs=width)
        assert entry.rise_db == pytest.approx(RISE_DB, abs=0.15)
    assert DetectionLimit.model_validate_json(limit.model_dump_json()) == limit
    assert f"{limit.paths:,} paths, and rose by" in describe(limit)
    assert "looks ahead" not in describe(limit)


def test_the_curve_covers_a_grid_with_long_lists_only_where_they_tell():
    limit = search(0, [1e-4], [], [-10, 10.5, 30])
    paths = {row.snr_db: row.paths for row in limit.rows}
    assert paths == {-10: 100, 10: limit.paths, 11: limit.paths, 30: 100}


def test_a_level_that_no_snr_crosses_has_none():
    assert search(0, [0.1], [0.05]).at(0.1, 0.05).snr_db is None
    assert search(-90, [0.01], [0.5]).at(0.01, 0.5).snr_db is None
