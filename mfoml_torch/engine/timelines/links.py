"""Which node follows which, in the forms that NumPy and the compiled loops take."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Links:
    """Each node's `parents` `[N]`, which are -1 at first, and its `probabilities` `[N]` of following.

    The nodes come in levels of these `widths`. A parent is in the level before, and only the last has no children.
    """

    parents: np.ndarray
    probabilities: np.ndarray
    widths: tuple[int, ...]

    @cached_property
    def levels(self) -> list[slice]:
        """The nodes of each level."""
        return self.levels_of(self.widths)

    @staticmethod
    def levels_of(widths: tuple[int, ...]) -> list[slice]:
        """Return the nodes of levels of these `widths`."""
        return [slice(*edges) for edges in pairwise(accumulate(widths, initial=0))]

    @property
    def n_roots(self) -> int:
        """How many nodes have no parent."""
        return self.widths[0]

    @cached_property
    def times(self) -> np.ndarray:
        """Each node's level `[N]`, as a float."""
        return np.arange(len(self.widths), dtype=float).repeat(self.widths)

    @cached_property
    def occurrences(self) -> np.ndarray:
        """The probability `[N]` of coming to each node."""
        products = self.probabilities.copy()
        for nodes in self.levels[1:]:
            products[nodes] *= products[self.parents[nodes]]
        return products

    @cached_property
    def reach(self) -> int:
        """By how many nodes a child comes after its parent, at most."""
        return int((np.arange(len(self.parents)) - self.parents)[self.n_roots :].max(initial=0))

    @cached_property
    def slots(self) -> tuple[np.ndarray, int]:
        """The rows `[N, 2]` of a buffer through which each node meets its parent and its children, and its length.

        A row is used again once no node can need it, so that a chain takes two and not N.
        """
        nodes, count = np.arange(len(self.parents)), max(self.reach + 1, self.n_roots)
        before = np.where(self.parents < 0, count + nodes, self.parents % count)
        return np.stack([before, nodes % count], 1), count + self.n_roots

    def by_state(self, n_states: int) -> sparse.csr_matrix:
        """Return `children_mean` as a matrix `[N·S, N·S]`."""
        size = len(self.parents) * n_states
        rows = (self.parents[self.n_roots :, None] * n_states + np.arange(n_states)).ravel()
        probabilities = self.probabilities[self.n_roots :].repeat(n_states)
        return sparse.csr_matrix((probabilities, (rows, np.arange(self.n_roots * n_states, size))), (size, size))

    @cached_property
    def _mean(self) -> sparse.csr_matrix:
        return self.by_state(1)

    def children_mean(self, vectors: np.ndarray) -> np.ndarray:
        """Return for each node the mean of its children's `vectors` `[N, S]`, and zeros where there are none."""
        if self.widths[-1] > self.n_roots:
            return self._mean @ vectors
        means = np.zeros(vectors.shape)  # each is an only child
        means[: -self.n_roots] = vectors[self.n_roots :]
        return means

    def mean_of_level(self, t: int, tables: np.ndarray) -> np.ndarray:
        """Return for each node of level t − 1 the mean of its children's `tables` `[W, ...]`."""
        if self.widths[t] == self.widths[t - 1]:  # each is an only child
            return tables
        return (self._level_means[t] @ tables.reshape(len(tables), -1)).reshape(-1, *tables.shape[1:])

    @cached_property
    def _level_means(self) -> dict[int, sparse.csr_matrix]:
        pairs = enumerate(pairwise(self.levels), 1)
        return {t: self._mean[before, nodes] for t, (before, nodes) in pairs if self.widths[t] > self.widths[t - 1]}

    def of_parents(self, vectors: np.ndarray) -> np.ndarray:
        """Return for each node its parent's entry of `vectors` `[N, S]`, and zeros where there is none."""
        inherited = vectors.take(self.parents, 0)
        inherited[: self.n_roots] = 0
        return inherited
