"""Frames from a real FFT of raw samples, which owe nothing to tbdrun's own simulator."""

from functools import reduce

import numpy as np

import tbdrun
from tbdrun.models.model import Model

HAMMING = ([np.hamming(32), np.hamming(16)], (32, 16), {"taper": "hamming"})
PADDED_HANN = ([np.hanning(16), np.hanning(12)], (32, 24), {"taper": "hann", "oversampling": 2})


def complex_noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def transform(rng, weights, cells, positions, amplitudes, noise=1.0):
    """Complex frames with noise of power `noise`², and tones with these peak `amplitudes` at `positions` (axes, n)."""
    taper = reduce(np.multiply.outer, weights)
    each = (-1, *[1] * taper.ndim)
    samples = np.indices(taper.shape, sparse=True)
    turns = sum(n * np.reshape(at, each) / size for n, at, size in zip(samples, positions, cells, strict=True))
    tones = np.reshape(amplitudes, each) * np.exp(2j * np.pi * turns) / taper.sum()
    raw = tones + noise * complex_noise(rng, *tones.shape) / np.linalg.norm(taper)
    return np.fft.fftn(raw * taper, cells, range(1, raw.ndim))


def empty(rng, weights, cells, count):
    return transform(rng, weights, cells, np.zeros((len(cells), count)), np.zeros(count))


def scenario(cells, sensor, noise="exponential", target=None, filters=None, **keys):
    """A range-Doppler map with cells of 100 m and 10 m/s, and zero Doppler in bin 0."""
    data = {
        "frames": 20,
        "snr_db": 8,
        "sensor": {"type": "range_doppler", "cells": list(cells), "range_cell": 100, "doppler_cell": 10}
        | {"zero_doppler": 0, "wraps": [False, True]}
        | sensor,
        "noise": {"type": noise} if isinstance(noise, str) else noise,
        "target": {"motion": {"type": "constant_velocity", "q": 1}, "fluctuation": "swerling2"} | (target or {}),
        "assume": {"max_speed": 60, "p_birth": 0.01, "p_death": 0.01},
        "filters": filters or {"it": {"type": "marginal_pf", "particles": 1000}},
    }
    return tbdrun.load_scenario(data, {key.replace("__", "."): value for key, value in keys.items()})


def model_of(*arguments, **keys):
    return Model(scenario(*arguments, **keys).truth())
