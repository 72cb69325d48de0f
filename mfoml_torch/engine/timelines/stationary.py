"""One node, whose next node is itself."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from mfoml_torch.engine.checks import NOISE
from mfoml_torch.engine.deadline import check_deadline
from mfoml_torch.engine.equations import flow_of, q_of, response_to, values_of
from mfoml_torch.engine.kernels import Kernel, kernel_of
from mfoml_torch.engine.matrices import Matrices, inverse
from mfoml_torch.engine.modes import NoGradient, all_entries, is_plain
from mfoml_torch.engine.timelines import long_run, settling
from mfoml_torch.engine.timelines.base import Factorisation, FlowOf, KernelAt, Timeline, ValuesAt
from mfoml_torch.engine.timelines.markov import MarkovChain
from mfoml_torch.engine.timelines.resolvent import arrivals

# Newton's system takes this share of a change of mass out at each step. Classes with a smaller flux then keep
# their sizes. Without it, rounding would move them.
_SLOWEST = 1e-9
_MOST_SWEEPS = 200


class Stationary(Timeline):
    """One node, with the actions that are `allowed` `[S, A]`.

    Its masses are the long-run average from the inflow, which enters once. Its values are their own next values.
    """

    n_nodes = n_moves = depth = 1
    # A long run adds up what a slightly wrong split moves in every step, so it gets one more digit.
    strictness, least_regularisation = 0.1, 0.0
    # Mass leaves the empty states, or is discounted away, within about this many steps.
    memory = 3000

    def __init__(self, discount: float | Tensor, allowed: Tensor) -> None:
        self.discount, self.allowed, self.games = discount, allowed, [slice(None)]
        self.conditioning = 1 / (1 - self.plain_discount)
        self._free: dict[Kernel, MarkovChain] = {}
        self._last_best: list[Tensor] = []  # a solve's next search starts from it

    def times(self, like: Tensor) -> Tensor:
        return like.new_zeros(1, dtype=torch.long)

    def levels(self, table: Tensor, axis: int = -3) -> Sequence[Tensor]:
        return table.unbind(axis)

    def children_mean(self, vectors: np.ndarray) -> np.ndarray:
        return vectors

    def of_parents(self, vectors: np.ndarray) -> np.ndarray:
        return vectors

    def weights(self, like: Tensor) -> Tensor:
        """Return `[1]`, Σ γ^t: in the long run, the one node counts for all steps."""
        return like.new_ones(1) / (1 - self.discount)

    occurrences = weights

    def forward(self, inflow: Tensor, policy: Tensor, kernel_at: KernelAt) -> tuple[Tensor, list[Kernel]]:
        def chain_of(policy: Tensor, masses: Tensor) -> MarkovChain:
            return MarkovChain.of(kernel_at(0, flow_of(masses, policy)), policy)

        def settled(initial: Tensor, policy: Tensor) -> Tensor:
            if kernel_at(0, flow := flow_of(initial, policy)) is kernel_at(0, flow):  # a fixed kernel
                return chain_of(policy, initial).long_run(initial)
            return settling.stationary_masses(chain_of, initial, policy)

        flow = flow_of(_each(settled, (inflow[..., 0, :], 1), (policy[..., 0, :, :], 2)), policy[..., 0, :, :])
        return flow.unsqueeze(-3), [kernel_at(0, flow)]

    def forward_along(self, inflow: Tensor, policy: Tensor, kernels: Sequence[Kernel]) -> Tensor:
        return self.forward(inflow, policy, lambda *_: kernels[0])[0]

    def backward(
        self, rewards: Tensor, kernels: Sequence[Kernel], ending: Tensor | None, values_at: ValuesAt
    ) -> Tensor:
        assert ending is not None
        return q_of(rewards[..., 0, :, :], kernels[0], ending, self.discount).unsqueeze(-3)

    def swept(self, sweep: Callable[[Tensor | None], Tensor], values: Tensor) -> Tensor:
        """Take some sweeps, and the rest of the way as a geometric series."""
        n_sweeps, later = min(math.ceil(3 * self.conditioning), _MOST_SWEEPS), values
        for _ in range(n_sweeps):
            later = sweep(later[0])
        return values + (later - values) / (1 - self.plain_discount**n_sweeps)

    def unseen_error(self, state_gaps: Callable[[], Tensor]) -> float:
        """That lets a method see its progress on the way to the long run."""
        gaps = state_gaps()
        return torch.finfo(gaps.dtype).eps * gaps.max().item()

    def policy_for(
        self, inflow: Tensor, flow: Tensor, gaps: Tensor, kernels: Sequence[Kernel], slack: float, rare: float
    ) -> Tensor:
        return long_run.steady_policy(inflow[0], flow, gaps, kernels[0], slack, rare)

    def keeping_flow(
        self, inflow: Tensor, policy: Tensor, flow: Tensor, kernels: Sequence[Kernel], changed: Tensor, flow_of: FlowOf
    ) -> Tensor:
        if long_run.keeps(flow, changed, flow_of):
            return changed
        return torch.where(self.reachable(inflow, kernels, policy > 0).any(-1, keepdim=True), policy, changed)

    def slowly_reached(self, policy: Tensor, flow: Tensor, flow_of: FlowOf) -> float:
        return long_run.slowly_reached(policy, flow, flow_of)

    def scored(self, inflow: Tensor, policy: Tensor, flow: Tensor, kernels: Sequence[Kernel]) -> Tensor:
        """Add the discounted visits, on the way from the inflow, to the states that have no mass in the long run."""
        if not all_entries(empty := flow.sum(-1) <= NOISE).any():
            return flow

        def visits(kernel: Kernel, _: Tensor, policy: Tensor) -> Tensor:
            return MarkovChain.of(kernel, policy).visits(inflow[0], self.discount)

        passing = self._each(visits, kernels[0], flow, policy).unsqueeze(-2) * empty
        return flow + flow_of((1 - self.discount) * passing, policy)

    def policy_ending(self, rewards: Tensor, kernels: Sequence[Kernel], policy: Tensor) -> Tensor:
        return self._each(self._values, kernels[0], rewards, policy)

    def best_ending(
        self, rewards: Tensor, kernels: Sequence[Kernel], temperature: float, guess: Tensor | None
    ) -> Tensor:
        guess = (self.allowed / self.allowed.sum(-1, keepdim=True)).to(rewards)[None] if guess is None else guess
        return self._each(partial(self._best_values, temperature=temperature), kernels[0], rewards, guess.detach())

    def reachable(self, inflow: Tensor, kernels: Sequence[Kernel], allowed: Tensor) -> Tensor:
        reached = inflow[..., 0, :] > 0
        while True:
            pairs = reached.unsqueeze(-1) & allowed[0]
            before, reached = reached, reached | (kernels[0].push_forward(pairs.to(kernels[0].probabilities.dtype)) > 0)
            if all_entries(reached == before).all():
                return (reached.unsqueeze(-1) & allowed[0]).unsqueeze(-3)

    def at_once(
        self, inflow: Tensor, flow: Tensor, values: Tensor, rewards: Tensor, kernels: Kernel
    ) -> tuple[Tensor, Tensor]:
        return q_of(rewards, kernels, values, self.discount), self._arriving(inflow, flow, kernels)

    def arrivals(self, inflow: Tensor, flow: np.ndarray, kernels: Kernel, moves: Matrices) -> np.ndarray:
        return self._arriving(inflow.double(), torch.from_numpy(flow).to(inflow.device), kernels).numpy(force=True)

    def _arriving(self, inflow: Tensor, flow: Tensor, kernels: Kernel) -> Tensor:
        """Balance leaves the mass of a closed class open, so what the class lacks arrives at one of its states."""
        initial, masses, (references, sure) = inflow[0], flow[0].sum(-1), self._classes(flow, kernels)
        lacking = torch.where((sure | (initial == 0)).all(), initial, masses.detach()) - masses
        return kernels.push_forward(flow) + arrivals(lacking * sure, references)

    def transport(self, flow: Tensor, kernels: Kernel, moves: Matrices) -> Matrices:
        references, sure = (x[:, None, None].expand(*self.allowed.shape, 1) for x in self._classes(flow, kernels))
        closing = kernel_of(sure.to(flow), references).matrices(1, 1, sparse.issparse(moves))
        return (1 - _SLOWEST) * (moves - closing)

    def check_decided(self, inflow: Tensor, flow: Tensor, kernels: Kernel) -> None:
        if inflow[0, ~self._classes(flow, kernels)[1]].any():
            raise NoGradient(
                "From initial, agents can end in several closed classes of states, and the long run does not show how "
                "they choose. Start them within those classes, or use a finite horizon."
            )

    def factorise(self, order: np.ndarray | None, *blocks: Matrices) -> Factorisation:
        return _Around(*blocks)

    def pass_flops(self, flops: float, banded: bool) -> float:
        return flops / (2 if banded else 20)

    def band_widths(self, n_states: int, jump: int) -> tuple[int, int]:
        return n_states + jump, 2 * jump + 1

    def band_size(self, n_states: int, n_actions: int, width: int) -> tuple[float, int]:
        return 8.0 * n_states * width**2, 4 * n_states * (width + n_actions**2)  # a sparse LU fills in less than a band

    def _classes(self, flow: Tensor, kernels: Kernel) -> tuple[Tensor, Tensor]:
        """Return for each state `[S]` the heaviest one of the class that it ends in, and whether that class is sure.

        The classes are those of an agent who tries every action.
        """
        if kernels not in self._free:
            self._free.clear()
            (kernel,) = kernels.steps(1)
            self._free[kernels] = MarkovChain.of(kernel.like(kernel.probabilities.detach()), self.allowed.to(flow))
        return self._free[kernels].heaviest(flow[0].sum(-1)), self._free[kernels].classes[0] >= 0

    def _values(self, kernel: Kernel, rewards: Tensor, policy: Tensor, temperature: float = 0.0) -> Tensor:
        earned = (policy * rewards).sum(-1)
        if temperature:
            earned = earned - temperature * torch.xlogy(policy, policy).sum(-1)
        return MarkovChain.of(kernel, policy).values(earned, self.discount)

    def _best_values(self, kernel: Kernel, rewards: Tensor, policy: Tensor, temperature: float) -> Tensor:
        """Improve a policy until it gains nothing more (Howard, 1960). The best one's own change has no derivative."""
        plain, earned = kernel.like(kernel.probabilities.detach()), rewards.detach()
        discount = self.discount.detach() if isinstance(self.discount, Tensor) else self.discount
        policy = self._last_best[0].to(policy) if self._last_best else policy
        values = self._values(plain, earned, policy, temperature).detach()
        while True:
            check_deadline()
            q = q_of(earned, plain, values, discount).masked_fill(~self.allowed, -torch.inf)
            rounding = 8 * torch.finfo(values.dtype).eps * (values.abs() + values.abs().median())
            gains = values_of(q, temperature) - values > rounding
            if not all_entries(gains).any():
                break
            policy = torch.where(gains.unsqueeze(-1) | (temperature > 0), response_to(q, temperature), policy)
            before, values = values, self._values(plain, earned, policy, temperature).detach()
            if not all_entries((values - before).sum() > 0).any():  # values only rise, so what is left is rounding
                break
        if is_plain(rewards) and is_plain(kernel.probabilities) and discount is self.discount:
            self._last_best[:] = [policy] if is_plain(policy) else []
            return values
        return self._values(kernel, rewards, response_to(q, temperature), temperature)

    def _each(self, function: Callable[..., Tensor], kernel: Kernel, rewards: Tensor, policy: Tensor) -> Tensor:
        tables = (rewards[..., 0, :, :], 2), (policy[..., 0, :, :], 2)
        if kernel.probabilities.ndim == 3:
            return _each(partial(function, kernel), *tables)
        return _each(lambda r, p, *own: function(kernel.like(*own), r, p), *tables, *((x, 3) for x in kernel.tables))


class _Around:
    """For one step that follows itself: LU of all 2S unknowns, dense or sparse."""

    def __init__(self, alpha: Matrices, beta: Matrices, gamma: Matrices, epsilon: Matrices) -> None:
        size = 2 * alpha.shape[-1]
        if isinstance(alpha, np.ndarray):
            check_deadline(size**3)
            solve = inverse(np.eye(size) - np.block([[alpha, beta], [gamma, epsilon]]))
            self.solved = lambda right: solve(right[None, :, None])
            return
        matrix = sparse.identity(size) - sparse.bmat([[alpha, beta], [gamma, epsilon]], format="csr")
        scale = 1 / np.maximum(abs(matrix).max(1).toarray()[:, 0], 1)
        try:
            factors = splu((sparse.diags(scale) @ matrix).T.tocsc())
        except RuntimeError as error:
            raise np.linalg.LinAlgError("Newton's system is singular.") from error
        self.solved = lambda right: factors.solve(scale * right, "T")

    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        masses, values = self.solved(np.append(f, g)).reshape(2, 1, -1)
        return masses, values


def _each(function: Callable[..., Tensor], *arguments: tuple[Tensor, int]) -> Tensor:
    """Call a function on each entry of a batch. Each argument comes with the number of its own axes."""
    batch = np.broadcast_shapes(*(x.shape[:-own] for x, own in arguments))
    if not batch:
        return function(*(x for x, _ in arguments))
    entries = (x.expand(*batch, *x.shape[-own:]).flatten(0, len(batch) - 1) for x, own in arguments)
    return torch.stack([function(*entry) for entry in zip(*entries, strict=True)]).unflatten(0, batch)
