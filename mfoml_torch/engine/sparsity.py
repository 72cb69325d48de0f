"""Which states the moves of a game link, and so the pattern of the sparse factors that precondition Newton's system."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spilu

from mfoml_torch.engine import compiled
from mfoml_torch.engine.kernels import Kernel, SparseKernel

# Where one move leads to more states than this, over all actions, a state's block is too large to be of use.
_MOST_NEIGHBOURS = 64


class Walk(NamedTuple):
    """A kernel as the compiled responses take it: each pair's row `[S, A]`, and the rows' entries `[R, K]`."""

    rows: np.ndarray
    probabilities: np.ndarray
    targets: np.ndarray


@dataclass(eq=False)
class Sparsity:
    """The matrix Pᵀ K P links two states if one state leads to both. Its factors take the states in an `order` `[S]`.

    Attributes:
        walks: The kernel of each move.
        order: The states, by least degree.
        places: `[S, M]`, the places in that order of the states to which each state leads, rising. The last may repeat.
        slots: `[S, A, K]`, where each of the kernels' targets stands among those.
        pattern: The starts and the rows of the complete factor's columns.
        modes: Those of the rewards, once the preconditioner has looked for them.
    """

    walks: Sequence[Walk]
    order: np.ndarray
    places: np.ndarray
    slots: np.ndarray
    pattern: tuple[np.ndarray, np.ndarray]
    modes: tuple[np.ndarray, float] | None = None

    @classmethod
    def of(cls, kernels: Sequence[Kernel], limit: int) -> Self | None:
        """Return that of each move's float64 kernel. None if their targets differ, or a factor exceeds `limit`."""
        if (listed := _listed(kernels)) is None:
            return None
        targets = listed[kernels[0]].targets.numpy()
        n_states, flat = len(targets), targets.reshape(len(targets), -1)
        reach = sparse.csr_array(
            (np.ones(flat.size), flat.ravel(), np.arange(0, flat.size + 1, flat.shape[1])), (n_states,) * 2, copy=True
        )
        reach.sum_duplicates()
        if np.diff(reach.indptr).max() > _MOST_NEIGHBOURS:
            return None
        linked = reach.T @ reach
        order = _by_least_degree(linked)
        if (pattern := _filled(linked[order][:, order], limit)) is None:
            return None
        walks = {kernel: _walk(own) for kernel, own in listed.items()}
        places, slots = _distinct(np.argsort(order)[flat])
        return cls([walks[kernel] for kernel in kernels], order, places, slots.reshape(targets.shape), pattern)

    @property
    def flops(self) -> float:
        """The multiplications of one complete factorisation. One that leaves out small entries may take far fewer."""
        return np.square(np.diff(self.pattern[0]), dtype=float).sum() / 2

    @cached_property
    def uses(self) -> tuple[np.ndarray, np.ndarray]:
        """For each place, where it stands in the flat `places`: the starts of these lists, and the lists."""
        stands = np.flatnonzero(np.diff(self.places.astype(int), prepend=-1))
        by_place = stands[np.argsort(self.places.ravel()[stands], kind="stable")]
        starts = np.searchsorted(self.places.ravel()[by_place], np.arange(len(self.order) + 1))
        return starts.astype(np.uint32), by_place.astype(np.uint32)


def _listed(kernels: Sequence[Kernel]) -> dict[Kernel, Kernel] | None:
    """Return each distinct kernel on the CPU, with the same few successors as all others, or None if there are none."""
    first, *others = distinct = dict.fromkeys(kernels)
    if not all(x.targets is first.targets or not x.listed or torch.equal(x.targets, first.targets) for x in others):
        return None
    used = first.probabilities > 0
    for kernel in others:
        used = used | (kernel.probabilities > 0)
    if (width := int(used.sum(-1).max())) > _MOST_NEIGHBOURS:
        return None
    entries = used.byte().argsort(stable=True, descending=True)[..., : max(width, 1)]
    targets = first.targets.expand_as(used).gather(-1, entries)
    targets = torch.where(used.gather(-1, entries), targets, targets[..., :1]).cpu()  # or padding would link states
    return {x: SparseKernel(x.probabilities.detach().gather(-1, entries).cpu(), targets) for x in distinct}


def _walk(kernel: Kernel) -> Walk:
    rows, probabilities, targets = kernel.lasting().arrays
    return Walk(rows, probabilities[0], targets[0])


def _by_least_degree(linked: sparse.csr_array) -> np.ndarray:
    """Return SuperLU's order of a symmetric pattern. It offers that only with a factor, which here drops everything."""
    dominant = (linked + sparse.diags_array(1 + linked.sum(0))).tocsc()
    settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return np.argsort(spilu(dominant, drop_tol=1, fill_factor=1, **settings).perm_c)


def _filled(linked: sparse.csr_array, limit: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the pattern of the complete factor, or None if it has more entries than `limit`."""
    pattern = linked.indptr.astype(np.uint32), linked.indices.astype(np.uint32)
    counts = np.zeros(linked.shape[0], np.uint32)
    if compiled.cholesky.fill_in(*pattern, counts, counts[:0], limit) > limit:
        return None
    starts = np.append(0, counts.cumsum()).astype(np.uint32)
    rows = np.empty(starts[-1], np.uint32)
    compiled.cholesky.fill_in(*pattern, starts[:-1].copy(), rows, limit)
    return starts, rows


def _distinct(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's distinct entries, rising and padded with the last, and where each entry stands among them."""
    order = table.argsort(1)
    rising = np.take_along_axis(table, order, 1)
    ranks = (np.diff(rising, prepend=rising[:, :1]) > 0).cumsum(1)
    distinct, slots = rising[:, -1:].repeat(ranks.max() + 1, 1), np.empty_like(ranks)
    np.put_along_axis(distinct, ranks, rising, 1)
    np.put_along_axis(slots, order, ranks, 1)
    return distinct.astype(np.uint32), slots.astype(np.uint32)
