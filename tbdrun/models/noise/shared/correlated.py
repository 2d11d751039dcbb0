"""Real Gaussian noise with a covariance R between cells.

With the precision matrix P = R^-1, the log likelihood ratio of a signal h is the whitened matched filter

    log L = h' P z - h' P h / 2.

`correlation` gives a separable first-order Gauss-Markov random field, R = sigma² rho^|Δrow| rho^|Δcolumn|. Its P is the
Kronecker product of two tridiagonal matrices, so it links each cell to its eight neighbours only.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tbdrun.arrays import COLUMN, ROW, Array
from tbdrun.models.kernels import coupled, whole_window
from tbdrun.models.noise.base import CoupledNoise, RatioKernel
from tbdrun.models.window import Layout, Patch
from tbdrun.numerics.random import Random


class CorrelatedNoise(CoupledNoise):
    """Gaussian noise with a full covariance matrix, or a Gauss-Markov random field."""

    ratio_is_matched_filter = True

    def __init__(self, parameters: Any, shape: tuple[int, ...]) -> None:
        super().__init__(parameters)
        self.shape = shape
        self.covariance = None if parameters.covariance is None else np.array(parameters.covariance)
        self._bands: dict[tuple[Any, ...], tuple[Array, Array]] = {}
        if self.covariance is None:
            down, across = self.correlations = np.full(len(shape), parameters.correlation, np.float64).tolist()
            formula = whole_window.GaussMarkov((self.power * (1 - down**2) * (1 - across**2)) ** -0.5, down, across)
            self.ratio_kernel = RatioKernel(formula, is_whole_window=True, planes=3, is_by_cell=False)
            self._planes = np.empty((3, *shape), np.float32)
            self._planes[1:] = np.meshgrid(*map(_diagonal, shape, self.correlations), indexing="ij")

    @property
    def power(self) -> float:
        if self.covariance is not None:
            return float(self.covariance.diagonal().mean())
        return float(self.parameters.sigma or 1.0) ** 2

    @cached_property
    def precision(self) -> Any:
        """The sparse inverse of the covariance, as (cells, cells)."""
        if self.covariance is not None:
            return sparse.csr_array(np.linalg.inv(self.covariance))
        down, across = map(_autoregressive_precision, self.shape, self.correlations)
        return sparse.kron(down, across, format="csr") / self.power

    @cached_property
    def _root(self) -> Array:
        return np.linalg.cholesky(np.asarray(self.covariance))

    def draw(self, signal: Array, random: Random) -> Array:
        noise = random.normal(*signal.shape)
        if self.covariance is not None:
            coloured = np.einsum("fj,ij->fi", noise.reshape(len(signal), -1), self._root)
            return np.asarray(signal + coloured.reshape(signal.shape), np.float32)
        for lines, rho in zip((noise.swapaxes(0, 1), noise.swapaxes(0, 2)), self.correlations, strict=True):
            for index in range(1, len(lines)):
                lines[index] = rho * lines[index - 1] + (1 - rho**2) ** 0.5 * lines[index]
        return np.asarray(signal + self.power**0.5 * noise, np.float32)

    def suits_kernel(self, frame: Array) -> bool:
        return self.ratio_kernel is not None and not np.isnan(frame).any()

    def for_kernel(self, frames: Array) -> Array:
        assert self.ratio_kernel
        self._planes[0] = (self.precision @ frames.ravel()).reshape(self.shape) / self.ratio_kernel.formula.scale
        return self._planes

    def prepare(self, frames: Array, layout: Layout) -> tuple[Array, Array, Array]:
        cells = frames.reshape(-1, self.shape[ROW] * self.shape[COLUMN]).astype(np.float64)
        key = (layout.size, layout.margins)
        if key not in self._bands:
            self._bands[key] = self._band_planes(self.precision, layout)
        bands, pairs = self._bands[key]
        whitened = (self.precision @ cells.T).T
        if np.isnan(whitened).any():
            planes = []
            for frame, out in zip(cells, whitened, strict=True):
                precision = _marginal_precision(self.precision, np.isnan(frame))
                out[:] = precision @ np.nan_to_num(frame)
                bands, pairs = self._band_planes(precision, layout, every_band=True)
                planes.append(bands)
            bands = np.hstack(planes)
        else:
            bands = np.tile(bands, len(cells))
        return layout.pad(whitened.reshape(-1, *self.shape), 0, np.float64), bands, pairs

    def weigh(self, evidence: tuple[Array, Array, Array], patch: Patch) -> Array:
        return coupled.correlated_ratios(*evidence, *patch)

    def _band_planes(self, precision: Any, layout: Layout, every_band: bool = False) -> tuple[Array, Array]:
        """Return a plane of precision entries for each shift within a window, and the pairs of cells that use each."""
        entries = sparse.triu(precision).tocoo()
        (row, column), (far_row, far_column) = (np.divmod(i, self.shape[COLUMN]) for i in (entries.row, entries.col))
        values = np.where(entries.row == entries.col, 0.5, 1.0) * entries.data
        window = np.arange(layout.steps.size).reshape(layout.size)
        planes: list[Array] = []
        pairs = []
        for down in range(layout.size[ROW]):
            for across in range(-layout.size[COLUMN] + 1 if down else 0, layout.size[COLUMN]):
                chosen = (far_row - row == down) & (far_column - column == across)
                if not (every_band or chosen.any()):
                    continue
                plane = np.zeros(self.shape)
                plane[row[chosen], column[chosen]] = values[chosen]
                near = window[: layout.size[ROW] - down, max(-across, 0) : layout.size[COLUMN] - max(across, 0)].ravel()
                pairs.append(np.c_[near, near + down * layout.size[COLUMN] + across, np.full(near.size, len(planes))])
                planes.append(layout.pad(plane, 0, np.float64)[: layout.padded[ROW] * layout.padded[COLUMN]])
        return np.array(planes), np.concatenate(pairs)


def _diagonal(size: int, rho: float) -> Array:
    diagonal = np.full(size, 1 + rho**2)
    diagonal[0] -= rho**2
    diagonal[-1] -= rho**2
    return diagonal


def _autoregressive_precision(size: int, rho: float) -> Any:
    """Return the inverse of the AR(1) correlation matrix rho^|i - j|, as sparse (size, size)."""
    diagonal = _diagonal(size, rho)
    beside = np.full(size - 1, -rho)
    return sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], shape=(size, size)) / (1 - rho**2)


def _marginal_precision(precision: Any, missing: Array) -> Any:
    """Return the precision of the other cells once the missing ones are integrated out: a Schur complement."""
    if not missing.any():
        return precision
    links = precision[np.flatnonzero(missing)]
    near = np.unique(links.indices)
    solved = splu(links[:, np.flatnonzero(missing)].tocsc()).solve(links[:, near].toarray())
    spread = sparse.eye_array(len(missing), format="csr")[near]
    keep = sparse.diags_array((~missing).astype(float))
    return (keep @ (precision - links.T @ sparse.csr_array(solved) @ spread) @ keep).tocsr()
