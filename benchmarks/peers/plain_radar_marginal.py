"""`marginal_pf` on the radar's three axes in NumPy and SciPy, for Swerling 1 from scan to scan in noise of power 1.

It has tbdrun's particle counts, window, births led by a matched filter, and tempered resampling. Each particle draws
the frame's power, which takes one pass of Bessel functions, from a table, where tbdrun's quadrature takes three.
"""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import softmax

from benchmarks.peers.plain import move, normalise, systematic
from benchmarks.peers.plain_radar import in_view, log_ratios, to_cells

WINDOW = 5


def chords(bearing, range_rate, max_speed):
    """Return the least and greatest cross-range velocities that the square prior allows at each range rate."""
    sine, cosine = np.sin(bearing), np.cos(bearing)
    limits = np.array([[-max_speed], [max_speed]])
    by_vx = np.sort((limits - range_rate * sine) / cosine, axis=0)
    by_vy = np.sort((range_rate * cosine - limits) / sine, axis=0)
    return np.maximum(by_vx[0], by_vy[0]), np.minimum(by_vx[1], by_vy[1])


def polar(sensor, cells):
    distance = sensor.range_start + cells[0] * sensor.range_cell
    range_rate = (cells[1] - sensor.zero_doppler) * sensor.doppler_cell
    return distance, np.radians(sensor.bearing_start + cells[2] * sensor.bearing_cell), range_rate


def states_at(belief, cells, rng):
    """Return states (4, n) in these cells, with cross-range velocities from the prior."""
    distance, bearing, range_rate = polar(belief.sensor, cells)
    low, high = chords(bearing, range_rate, belief.max_speed)
    across = low + (high - low) * rng.random(low.size)
    sine, cosine = np.sin(bearing), np.cos(bearing)
    vx, vy = range_rate * sine + across * cosine, range_rate * cosine - across * sine
    return np.array([distance * sine, vx, distance * cosine, vy])


def births(belief, frame, count, uniform_share, rng):
    """Return the cells (3, n) of births, and their shares of the prior, which add up to 1 on average."""
    sensor = belief.sensor
    matched = gaussian_filter(frame, sensor.blur, mode="constant", cval=1, radius=1).ravel()
    proposal = uniform_share / frame.size + (1 - uniform_share) * softmax(2.5 * matched.astype(float))
    chosen = systematic(proposal, count, rng)
    cells = np.unravel_index(chosen, frame.shape) + rng.uniform(-0.5, 0.5, (3, count))
    low, high = chords(*polar(sensor, cells)[1:], belief.max_speed)
    p_doppler_cell = (high - low).clip(min=0) * sensor.doppler_cell / (2 * belief.max_speed) ** 2
    return cells, p_doppler_cell / (frame.shape[0] * frame.shape[2] * count * proposal[chosen])


def marginal(scenario, label, frames, rng):
    """Return the log odds and the mean x and y, as (3, frames)."""
    spec, belief = scenario.filters[label], scenario.belief(label)
    states, log_priors, log_odds, found = np.empty((4, 0)), np.empty(0), -700.0, []
    for frame in frames.astype(np.float32):
        present, absent = -np.logaddexp(0, -log_odds), -np.logaddexp(0, log_odds)
        move(states, belief.motion.q, belief.period, rng)
        born, shares = births(belief, frame, spec.particles // 4, spec.birth.uniform_share, rng)
        old = states.shape[1]
        cells = np.hstack([to_cells(belief.sensor, *states), born])
        inside = in_view(belief.sensor, cells)
        log_weights = np.where(inside, log_ratios(belief, frame, cells, WINDOW, rng), -np.inf)
        log_weights[:old] += present + np.log(1 - belief.p_death) + log_priors
        log_weights[old:] += absent + np.log(belief.p_birth * shares + 1e-300)
        weights, log_total = normalise(log_weights)
        ending = 1 - (1 - belief.p_death) * (np.exp(log_priors) @ inside[:old] if old else 1)
        log_odds = log_total - np.logaddexp(present + np.log(ending), absent + np.log(1 - belief.p_birth))

        tempered = weights**spec.tempering
        parents = systematic(tempered / tempered.sum(), spec.particles, rng)
        newborn = states_at(belief, cells.take(parents[parents >= old], axis=1), rng)
        states = np.hstack([states.take(parents[parents < old], axis=1), newborn])
        priors = weights[parents] / tempered[parents]
        priors /= priors.sum()
        log_priors = np.log(priors)
        found.append((log_odds, *states[::2] @ priors))
    return np.array(found).T
