"""Factorising the forward-backward system in the masses μ and the values V:

μ_{t+1} − α_t μ_t − β_t V_{t+1} = f_{t+1},    V_t − γ_t μ_t − ε_t V_{t+1} = g_t,    μ_0 = f_0.
"""

from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mfoml_torch.solvers.linear.matrices import Matrices


class Factorisation(Protocol):
    """A factorised system."""

    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return μ and V from the right sides, all `[T, S]`."""


def factorise(
    horizon: int, order: np.ndarray | None, alpha: Matrices, beta: Matrices, gamma: Matrices, epsilon: Matrices
) -> Factorisation:
    """Factorise in time linear in T. Raises `LinAlgError` if the system is singular."""
    if order is None:
        return _Banded(alpha, beta, gamma, epsilon)
    return _Sparse(horizon, order, alpha, beta, gamma, epsilon)


class _Banded:
    """LU with pivoting, of the band that the unknowns make in the order μ_0, V_0, μ_1, V_1, ..."""

    def __init__(self, alpha: np.ndarray, beta: np.ndarray, gamma: np.ndarray, epsilon: np.ndarray) -> None:
        horizon, n, _ = alpha.shape
        self.width = width = 3 * n - 1
        # LAPACK keeps entry (i, j) at [2 * width + i - j, j]. This view of that storage is indexed by (i, j).
        storage = np.zeros((2 * horizon * n, 3 * width + 1))
        flat, item = storage.reshape(-1)[2 * width :], storage.itemsize

        def blocks(row: int, column: int, count: int) -> np.ndarray:
            strides = (2 * n * (3 * width + 1) * item, item, 3 * width * item)
            return np.lib.stride_tricks.as_strided(flat[row * n + column * n * 3 * width :], (count, n, n), strides)

        # Rows are scaled alike, or pivoting would follow their units.
        self.mass_scale = np.ones((horizon, n))
        self.mass_scale[1:] = 1 / np.maximum(1, np.maximum(abs(alpha[:-1]), abs(beta[:-1])).max(-1))
        self.value_scale = 1 / np.maximum(1, np.maximum(abs(gamma), abs(epsilon)).max(-1))
        storage[:, 2 * width] = np.concatenate([self.mass_scale, self.value_scale], 1).ravel()
        blocks(1, 0, horizon)[:] = -gamma * self.value_scale[..., None]
        if horizon > 1:
            blocks(2, 0, horizon - 1)[:] = -alpha[:-1] * self.mass_scale[1:, :, None]
            blocks(2, 3, horizon - 1)[:] = -beta[:-1] * self.mass_scale[1:, :, None]
            blocks(1, 3, horizon - 1)[:] = -epsilon[:-1] * self.value_scale[:-1, :, None]
        self.factors, self.pivots = _band_lu(storage.T, width)

    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        right = np.concatenate([f * self.mass_scale, g * self.value_scale], 1).ravel()
        solved = lapack.dgbtrs(self.factors, self.width, self.width, right, self.pivots)[0].reshape(len(f), 2, -1)
        return solved[:, 0], solved[:, 1]


class _Sparse:
    """For local rewards, where γ is diagonal: μ is eliminated, which leaves a band in V alone, in the given order.

    The band is symmetric and definite if the game is monotone and has a potential, and Cholesky's method then takes
    a quarter of the work. A general sparse LU fills in nearly as much, and runs several times slower.
    """

    def __init__(
        self, horizon: int, order: np.ndarray, alpha: Matrices, beta: Matrices, gamma: Matrices, epsilon: Matrices
    ) -> None:
        size = alpha.shape[0]
        shift, identity = sparse.eye(size, k=size // horizon, format="csr"), sparse.identity(size, format="csr")
        slopes = gamma.diagonal()
        self.order, self.inverse = order, -1 / np.where(slopes == 0, -1, slopes)  # 0 marks a state without mass
        self.forward, self.backward = identity - shift.T @ alpha, identity - epsilon @ shift
        matrix = (self.forward @ sparse.diags(self.inverse) @ self.backward + shift.T @ beta @ shift).tocsr()
        self.scale = 1 / np.sqrt(np.maximum(abs(matrix.diagonal()), 1e-300))
        scaled = matrix.tocoo()
        scaled.data = scaled.data * self.scale[scaled.row] * self.scale[scaled.col]
        position = np.argsort(order)
        rows, columns, entries = position[scaled.row], position[scaled.col], scaled.data
        self.width = width = int(abs(rows - columns).max(initial=0))

        self.pivots = None
        trial = np.cos(np.arange(size))
        if abs(scaled @ trial - scaled.T @ trial).max() < 1e-10:
            band, lower = np.zeros((width + 1, size), order="F"), rows >= columns
            band[(rows - columns)[lower], columns[lower]] = entries[lower]
            self.factors, indefinite = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
            if not indefinite:
                return
        band = np.zeros((3 * width + 1, size), order="F")
        band[2 * width + rows - columns, columns] = entries
        self.factors, self.pivots = _band_lu(band, width)

    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        right = ((self.forward @ (self.inverse * g.ravel()) - f.ravel()) * self.scale)[self.order]
        values = np.empty_like(right)
        if self.pivots is None:
            values[self.order] = lapack.dpbtrs(self.factors, right, lower=True)[0]
        else:
            values[self.order] = lapack.dgbtrs(self.factors, self.width, self.width, right, self.pivots)[0]
        values *= self.scale
        masses = self.inverse * (g.ravel() - self.backward @ values)
        return masses.reshape(f.shape), values.reshape(f.shape)


def _band_lu(band: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    factors, pivots, singular = lapack.dgbtrf(band, width, width, overwrite_ab=True)
    if singular:
        raise np.linalg.LinAlgError("Newton's system is singular.")
    return factors, pivots
