"""Factorising Newton's system along a chain or a tree of steps, in time linear in their number."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mfoml_torch.engine import compiled
from mfoml_torch.engine.deadline import check_deadline
from mfoml_torch.engine.matrices import Inverse, Matrices, inverse
from mfoml_torch.engine.timelines.links import Links

# Up to this many states, a compiled loop takes less time over a node than the calls of BLAS and LAPACK do.
_FEW_STATES = 24


class Sweep:
    """Riccati's sweep. From the last step on, it finds how the values follow the masses: V = X μ + x.

    A step's children share their masses m, but for the deviations d of their f from its mean f'. With X' the mean of
    their X, and x' that of their x + X d, the first equation gives (I − β X') m = α μ + β x' + f'.
    """

    def __init__(
        self, links: Links, alpha: np.ndarray, beta: np.ndarray, gamma: np.ndarray, epsilon: np.ndarray
    ) -> None:
        self.links, self.beta, self.epsilon = links, beta, epsilon
        self.slopes, self.onward = gamma, alpha  # X and ∂m/∂μ, in place
        self.compiled: list[np.ndarray] = []  # the arguments of the loops
        if (size := alpha.shape[-1]) <= _FEW_STATES:
            tables = np.zeros((2, links.levels[-1].start, size, size))
            self.compiled = [*map(np.ascontiguousarray, (alpha, beta, gamma, epsilon)), *tables]
            self.compiled += [np.empty(tables.shape[1:3], np.int64), links.parents, links.probabilities]
            if not compiled.newton.factorise(*self.compiled, np.empty((size, size))):
                raise np.linalg.LinAlgError("Newton's system is singular.")
            return
        self.means: dict[int, np.ndarray] = {}  # X' of each level
        self.inverses: dict[int, Inverse] = {}
        identity, levels = np.eye(alpha.shape[-1]), links.levels
        for t in reversed(range(len(levels) - 1)):
            check_deadline()
            nodes, mean = levels[t], links.mean_of_level(t + 1, self.slopes[levels[t + 1]])
            self.means[t], self.inverses[t] = mean, inverse(identity - beta[nodes] @ mean)
            self.onward[nodes] = self.inverses[t](alpha[nodes])
            self.slopes[nodes] += epsilon[nodes] @ mean @ self.onward[nodes]

    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sent = self.links.children_mean(f)
        masses = np.subtract(f, self.links.of_parents(sent), order="C")
        if self.compiled:
            compiled.newton.solve(*self.compiled, masses, values := g.copy(), sent, np.zeros(f.shape))
        else:
            masses, values = self._by_levels(masses[..., None], g[..., None], sent[..., None])
        if not np.isfinite(masses).all():  # neither LAPACK nor a loop raises as NumPy would
            raise np.linalg.LinAlgError("Newton's system overflows.")
        return masses, values

    def _by_levels(self, masses: np.ndarray, g: np.ndarray, sent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        links, levels, offsets = self.links, self.links.levels, g + self.slopes @ masses
        for t in reversed(range(len(levels) - 1)):
            nodes, ahead = levels[t], links.mean_of_level(t + 1, offsets[levels[t + 1]])
            sent[nodes] = own = self.inverses[t](self.beta[nodes] @ ahead + sent[nodes])
            offsets[nodes] += self.epsilon[nodes] @ (self.means[t] @ own + ahead)
        for t, nodes in enumerate(levels[:-1]):
            sent[nodes] += self.onward[nodes] @ (masses[nodes] + sent[links.parents[nodes]] if t else masses[nodes])
        shared = links.of_parents(sent)
        return (masses + shared)[..., 0], (self.slopes @ shared + offsets)[..., 0]


class Band:
    """For local rewards, where γ is diagonal: μ is eliminated, which leaves a band in V alone, in the given order.

    The band is symmetric and definite if the game is monotone and has a potential, and Cholesky's method then takes
    a quarter of the work. A general sparse LU fills in nearly as much, and runs several times slower.
    """

    def __init__(
        self, links: Links, order: np.ndarray, alpha: Matrices, beta: Matrices, gamma: Matrices, epsilon: Matrices
    ) -> None:
        size = alpha.shape[0]
        identity, later = sparse.identity(size, format="csr"), links.by_state(size // len(links.parents))
        earlier = later.sign().T
        slopes = gamma.diagonal()
        self.order, self.inverse = order, -1 / np.where(slopes == 0, -1, slopes)  # 0 marks a state without mass
        self.forward, self.backward = identity - earlier @ alpha, identity - epsilon @ later
        matrix = (self.forward @ sparse.diags(self.inverse) @ self.backward + earlier @ beta @ later).tocsr()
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
