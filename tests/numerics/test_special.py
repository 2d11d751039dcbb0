import numba
import numpy as np
import pytest
from scipy import special as exact

from tbdrun.numerics import special
from tbdrun.numerics.double import exp64
from tbdrun.numerics.simd import WIDTH
from tbdrun.numerics.simd_memory import gather_fours, load, store


def over(function, values):
    @numba.njit
    def loop(x):
        out = np.empty_like(x)
        for i in range(0, x.size, WIDTH):
            store(out, i, function(load(x, i, 1)))
        return out

    x = np.asarray(values, np.float32)
    return x.astype(float), loop(x)


def test_exp():
    x, found = over(special.exp, np.r_[np.linspace(-68.9, 88, 500_001), -69.1, -1e30, -np.inf])
    np.testing.assert_allclose(found[:-3], np.exp(x[:-3]), rtol=4e-7)
    assert not found[-3:].any()


def test_log():
    x, found = over(special.log, np.r_[np.geomspace(1e-37, 1e38, 300_000), np.linspace(0.5, 2, 200_001)])
    np.testing.assert_allclose(found, np.log(x), rtol=5e-7)


def test_sinc():
    x, found = over(special.sinc, np.r_[np.linspace(-6, 6, 300_001), np.linspace(-5000, 5000, 100_003), 0, 1e-30])
    np.testing.assert_allclose(found, np.sinc(x), atol=3e-7, rtol=0)


def test_arctangent():
    @numba.njit
    def loop(y, x):
        out = np.empty_like(x)
        for i in range(0, x.size, WIDTH):
            store(out, i, special.arctan2(load(y, i, 0), load(x, i, 0)))
        return out

    random = np.random.default_rng(0)
    y, x = np.float32(random.normal(size=(2, 200_000)) * 10 ** random.uniform(-6, 6, 200_000))
    y[:5], x[:5] = [0, 0, 0, 1, -1], [0, 1, -1, 0, 0]
    np.testing.assert_allclose(loop(y, x), np.arctan2(y, x, dtype=float), atol=5e-7, rtol=0)


def test_bessel():
    x, found = over(special.i0e_squared, np.r_[0, np.geomspace(1e-8, 1e11, 300_000)])
    np.testing.assert_allclose(found, exact.i0e(x) ** 2, rtol=1.5e-4)
    assert found[0] == 1


def test_exp_in_float64():
    x = np.linspace(-349.9, 700, 200_001)
    loop = numba.njit(lambda values: np.array([exp64(value) for value in values]))
    np.testing.assert_allclose(loop(x), np.exp(x), rtol=2e-11)
    assert not loop(np.array([-351.0, -1e300])).any()


def test_a_store_stops_at_the_end_of_its_row():
    @numba.njit
    def double(x):
        for i in range(0, x.size, WIDTH):
            store(x, i, 2 * load(x, i, 0))

    for size in range(2 * WIDTH + 2):
        values = np.ones(3 * WIDTH, np.float32)
        double(values[:size])
        assert values.tolist() == [2] * size + [1] * (3 * WIDTH - size)


def test_gathers_take_neighbours_and_obey_bounds_checks():
    @numba.njit(boundscheck=True)
    def fours(values, indices, shift):
        out = np.empty((4, WIDTH), np.float32)
        for k, vector in enumerate(gather_fours(values, indices, 0, shift)):
            store(out, (k, 0), vector)
        return out

    values, indices = np.arange(100, dtype=np.float32), np.arange(WIDTH, dtype=np.uint32)[::-1] * np.uint32(5)
    np.testing.assert_array_equal(fours(values, indices, 21), indices + np.arange(21, 25)[:, None])
    with pytest.raises(IndexError):
        fours(values, indices, 22)
