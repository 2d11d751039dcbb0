"""Probabilities as logs, in plain floats."""

import math


def log_chance(p: float) -> float:
    """Finite even at 0, so that a certain target still has a finite score."""
    return math.log(p if p > 1e-300 else 1e-300)


def log_add(a: float, b: float) -> float:
    return a + math.log1p(math.exp(b - a)) if a > b else b + math.log1p(math.exp(a - b))


def log_odds(p: float) -> float:
    return log_chance(p) - log_chance(1 - p)


def split_odds(odds: float) -> tuple[float, float]:
    """From log odds, the logs of the chance that a target is present and that it is absent."""
    likelier = -math.log1p(math.exp(-abs(odds)))
    return (likelier, likelier - odds) if odds > 0 else (likelier + odds, likelier)
