"""Which form Newton's system takes for a game, and what it costs."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mfoml_torch.engine import checks
from mfoml_torch.engine.sparsity import Sparsity
from mfoml_torch.engine.structure import Structure

# Below this many pairs per step, looking for structure costs more than it saves.
_FEW_PAIRS = 64
# A sparse product spends about this many times as long on an entry as a dense one.
_SPARSE_COST = 8
# The numbers that the default solver lets a factorisation hold: 256 MiB, or more in proportion to a large game. It
# takes up to 1 GiB when nothing else helps.
_AFFORDABLE_ENTRIES, _PER_UNKNOWN, _MOST_ENTRIES = 2**25, 400, 2**27
_AFFORDABLE_FLOPS = 2e11
# A first-order step takes about as long as this many flops: once, for each step of the game, and for each number that
# the modules return.
_FLOPS_PER_PASS, _FLOPS_PER_STEP, _FLOPS_PER_OUTPUT = 2e6, 5e5, 500
# Likewise for Newton's step by GMRES, without its sparse factors: for each node, and for each of a node's pairs.
_GMRES_PER_NODE, _GMRES_PER_PAIR = 2e7, 7e3
# A factorisation of fewer flops is done before GMRES would have its loops compiled and its warm start.
_QUICK_FLOPS = 1e9


class Plan:
    """The form of the system. Each fact is found on first use, so that a game far too large is not probed."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.timeline, self.shape = structure, structure.timeline, structure.game.shape
        self.pairs = self.shape[1] * self.shape[2]
        self.large = self.pairs * len(self.timeline.games) > _FEW_PAIRS

    @property
    def local(self) -> bool:
        """Whether the game needs no aggregates."""
        return self.large and self.structure.local

    @property
    def by_aggregates(self) -> bool:
        """Whether autograd finds them. Otherwise they are all masses or all pairs."""
        return self.large and not self.local and self.structure.n_aggregates is not None

    @cached_property
    def sparse(self) -> bool:
        """Whether P is held as a sparse matrix."""
        return self.large and _SPARSE_COST * self._n_entries < self.pairs * self.shape[1]

    @property
    def order(self) -> np.ndarray | None:
        """The order `[T * S]` of the values, if the system reduces to a band in them."""
        # A chain's band is never wider than two steps. A wider one, of a tree, costs more than a dense sweep.
        return self._band[0] if self.local and self.sparse and self._band[1] <= 2 * self.shape[1] else None

    @cached_property
    def sparsity(self) -> Sparsity | None:
        """What GMRES needs. None unless the game has an end, fixed sparse moves, and rewards that it can follow."""
        structure, timeline = self.structure, self.timeline
        if not (self.large and timeline.ancestry and timeline.n_moves) or structure.coupled:
            return None
        sparsity = Sparsity.of(structure.at.kernels, _MOST_ENTRIES // timeline.n_moves)
        return sparsity if sparsity and (self.local or structure.differentiable) else None

    @cached_property
    def iterative_cost(self) -> float:
        """About how many first-order steps take as long as one of Newton's by GMRES. Infinite unless that gains."""
        work = self.shape[0] * (_GMRES_PER_NODE + _GMRES_PER_PAIR * self.pairs)
        if (self.affordable and self.work < max(2 * work, _QUICK_FLOPS)) or self.sparsity is None:
            return math.inf
        if not self.structure.by_mass and self.fits:  # the preconditioner knows no cost of crowding one action
            return math.inf
        cost = 2 + (work + 2 * self.shape[0] * self.sparsity.flops) / self._first_order
        return cost if 2 * cost < self.cost else math.inf

    @cached_property
    def iterating(self) -> bool:
        """Whether GMRES takes the place of the factorisation, also where the system is solved to full precision."""
        return self.iterative_cost < self.cost / 4

    def stop_iterating(self) -> None:
        """Go back to factorising, since GMRES has stalled, if that fits in memory at all."""
        self.iterating = self.iterating and not self.fits

    @property
    def fits(self) -> bool:
        """Whether a factorisation stays within the limit on memory."""
        return 8 * self._size(0)[1] <= checks.MAX_BYTES and 8 * self._size(self.columns)[1] <= checks.MAX_BYTES

    @property
    def columns(self) -> int:
        """How many derivatives of the modules a step takes."""
        if self.by_aggregates:
            return self.structure.n_aggregates or 1
        return (1 if self.local else self.shape[1]) * (1 if self.structure.by_mass else self.shape[2])

    @property
    def flops(self) -> float:
        """About those of a factorisation."""
        return self._size(self.columns)[0]

    @property
    def cost(self) -> float:
        """About how many first-order steps take as long as one of Newton's. Infinite if that is not affordable."""
        if not self.affordable:
            return math.inf
        return 2 + self.work / (self._first_order + self.pass_flops)

    @property
    def _first_order(self) -> float:
        return _FLOPS_PER_PASS + self.timeline.depth * _FLOPS_PER_STEP + self.shape[0] * self._outputs

    @property
    def pass_flops(self) -> float:
        """About the flops that even a first-order step spends on factorising."""
        return self.timeline.pass_flops(self.flops, self.order is not None)

    @property
    def work(self) -> float:
        """About the flops of a step of Newton's, with the modules' derivatives."""
        return self.flops + self.shape[0] * self.columns * self._outputs

    @property
    def _outputs(self) -> float:
        return _FLOPS_PER_OUTPUT * self.pairs * (1 + self.structure.coupled * self.structure.game.moves.width)

    @cached_property
    def affordable(self) -> bool:
        """Whether a factorisation takes no more than some seconds, and memory in proportion to the game."""
        return self._fits(min(max(_AFFORDABLE_ENTRIES, _PER_UNKNOWN * self.shape[0] * self.pairs), _MOST_ENTRIES))

    @property
    def feasible(self) -> bool:
        """Whether it takes no more than some seconds, and memory that a last resort may take."""
        return self._fits(_MOST_ENTRIES)

    def check_size(self, name: str, way_out: str = "AcceleratedMirrorDescent needs no factorisation.") -> None:
        """Refuse a game whose factorisation would not fit in memory, unless GMRES takes its place."""
        if not self.iterating:
            checks.check_size(name, [self._size(0)[1]], way_out)
            checks.check_size(name, [self._size(self.columns)[1]], way_out)

    def _fits(self, room: int) -> bool:
        def fits(flops: float, entries: int) -> bool:
            return flops <= _AFFORDABLE_FLOPS and entries <= room

        return fits(*self._size(0)) and fits(*self._size(self.columns))

    def _size(self, k: int) -> tuple[float, int]:
        """Return the flops and the entries of a factorisation with k aggregates, by a count of its products."""
        (horizon, n, n_actions), pairs = self.shape, self.pairs
        if self.order is not None:
            return self.timeline.band_size(n, n_actions, self._band[1])
        moves = _SPARSE_COST * self._n_entries if self.sparse else pairs * n
        flops, entries = 9.0 * n**3 + 2.0 * moves * (n + k), 7 * n**2 + 4 * moves + 4 * pairs * k
        if self.local:
            entries += pairs * (4 * n_actions if self.sparse else pairs)
        elif k and (self.by_aggregates or not self.structure.by_mass):
            flops, entries = flops + 2.0 * pairs * k**2 + 4.0 * k**3 + 12.0 * k * n**2, entries + 2 * k * (k + 2 * n)
        return horizon * flops, horizon * entries

    @cached_property
    def _n_entries(self) -> int:
        """The most probabilities above 0 that a step's kernel has."""
        return max((int(x.probabilities.count_nonzero()) for x in set(self.structure.at.kernels)), default=0)

    @cached_property
    def _band(self) -> tuple[np.ndarray, int]:
        """The values by step and then state, or the other way round, whichever gives the narrower band; its width."""
        horizon, n_states, _ = self.shape
        graph = sparse.csr_matrix((n_states, n_states))
        for kernel in set(self.structure.at.kernels):
            pair, target = kernel.matrices(1, 1, as_sparse=True).nonzero()
            graph += sparse.csr_matrix((np.ones(len(pair)), (pair // self.shape[2], target)), graph.shape)
        state, target = graph.nonzero()
        states = reverse_cuthill_mckee(graph)
        position = np.argsort(states)
        jump = int(abs(position[state] - position[target]).max(initial=0))
        unknowns = np.arange(horizon)[:, None] * n_states + states
        by_step, by_state = self.timeline.band_widths(n_states, jump)
        return (unknowns.ravel(), by_step) if by_step <= by_state else (unknowns.T.ravel(), by_state)
