"""Factorising Newton's system along a chain of steps, in time linear in their number."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mfoml_torch.core import compiled, matrices
from mfoml_torch.core.deadline import check_deadline
from mfoml_torch.core.matrices import Inverse, Matrices, inverse

# Up to this many states, plain compiled loops are quicker than calls of LAPACK.
_FEW_STATES = 24


class Sweep:
    """Riccati's sweep. From the last step on, it finds how the values follow the masses: V_t = X_t μ_t + x_t.

    Put into the first equation, that gives (I − β_t X_{t+1}) μ_{t+1} = α_t μ_t + β_t x_{t+1} + f_{t+1}.
    """

    def __init__(self, alpha: np.ndarray, beta: np.ndarray, gamma: np.ndarray, epsilon: np.ndarray) -> None:
        self.beta, self.epsilon, self.slopes, self.onward = beta, epsilon, gamma, alpha  # X and ∂μ'/∂μ, in place
        self.inverses: dict[int, Inverse] = {}
        self.factors: tuple[np.ndarray, ...] = ()
        identity = np.eye(alpha.shape[-1])
        if len(identity) <= _FEW_STATES:
            blocks = self.onward, self.beta, self.slopes, self.epsilon = [
                *map(np.ascontiguousarray, (alpha, beta, gamma, epsilon))
            ]
            self.factors = (
                np.zeros(alpha.shape),
                np.tile(identity, (len(alpha), 1, 1)),
                np.empty(alpha.shape[:2], np.int64),
            )
            if not compiled.riccati.factorise(*blocks, *self.factors):
                raise np.linalg.LinAlgError("Newton's system is singular.")
            return
        for t in reversed(range(len(alpha) - 1)):
            check_deadline()
            self.inverses[t] = inverse(identity - beta[t] @ self.slopes[t + 1])
            self.onward[t] = self.inverses[t](alpha[t])
            self.slopes[t] += epsilon[t] @ self.slopes[t + 1] @ self.onward[t]

    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        masses, offsets = f.copy(), g.copy()
        if self.factors:
            sides = masses.reshape(*f.shape, 1), offsets.reshape(*g.shape, 1)
            compiled.riccati.solve(*sides, self.onward, self.beta, self.epsilon, *self.factors)
            if not np.isfinite(masses).all():  # NumPy would have raised
                raise np.linalg.LinAlgError("Newton's system overflows.")
        for t, solved in self.inverses.items():
            masses[t + 1] = solved(self.beta[t] @ offsets[t + 1] + f[t + 1])
            offsets[t] += self.epsilon[t] @ (self.slopes[t + 1] @ masses[t + 1] + offsets[t + 1])
        for t in reversed(self.inverses):
            masses[t + 1] += self.onward[t] @ masses[t]
        return masses, matrices.apply(self.slopes, masses) + offsets


class Band:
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
            check_deadline(size * width**2)
            band, lower = np.zeros((width + 1, size), order="F"), rows >= columns
            band[(rows - columns)[lower], columns[lower]] = entries[lower]
            self.factors, indefinite = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
            if not indefinite:
                return
        check_deadline(4 * size * width**2)
        band = np.zeros((3 * width + 1, size), order="F")
        band[2 * width + rows - columns, columns] = entries
        self.factors, self.pivots, singular = lapack.dgbtrf(band, width, width, overwrite_ab=True)
        if singular:
            raise np.linalg.LinAlgError("Newton's system is singular.")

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
