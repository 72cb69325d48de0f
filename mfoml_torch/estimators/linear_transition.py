"""Next-state probabilities that are linear in the flow, fitted in closed form to all data so far."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.equations import crowd
from mfoml_torch.engine.kernels.sparse import successor_table
from mfoml_torch.engine.modes import as_list
from mfoml_torch.estimators import features
from mfoml_torch.estimators.estimator import Estimator, as_features, optional_tensor
from mfoml_torch.estimators.experience import Experience, matching_entries
from mfoml_torch.estimators.frequencies import shrunk
from mfoml_torch.estimators.regression import GROWTH, Regression, due

# A group of features joins only while the sums stay below this many numbers.
_MAX_ENTRIES = 2**21
_CHUNK_ENTRIES = 2**22
_MAX_PASSES = 4
# Where it finds the successors by itself, it leaves room in those sums for this many.
_EXPECTED_WIDTH = 32


class LinearTransition(Estimator):
    """Regresses each pair's next state on the flow and the step. It has nothing to tune.

    The candidates are the share of agents with the same state, action or both, the mean state features, the shares
    of all states, actions or pairs, and the step. The marginal likelihood decides which stay, and a large game has
    only the first few. Several populations add the crowds of each and of all together.

    In a game with many moves, each frequency is drawn toward those that are common among all pairs.
    Probabilities are cut off at 0 and rescaled.

    A pair that was never seen moves as its action does elsewhere, in the flat index, if actions were seen to work
    that way, as on a line or a grid. Otherwise it stays where it is.

    Args:
        state_features: `[S, D]`, such as coordinates, whose population means may steer the moves.
        successors: `[S, A, K]`, the possible next states, if known. The module is then sparse.
        sparse: Whether to find the `successors` from the moves that it sees. Time and memory then follow those, and
            not S·A·S.
    """

    is_transition = True
    data_buffers = "gram", "moments", "chosen_at"
    state_features: Tensor | None
    successors: Tensor | None
    gram: Tensor
    moments: Tensor
    ratios: Tensor
    chosen_at: Tensor
    weights: Tensor

    def __init__(
        self, state_features: TensorLike | None = None, successors: TensorLike | None = None, sparse: bool = False
    ) -> None:
        super().__init__()
        self.sparse = self.finds_successors = checks.flag("sparse", sparse)
        self.register_buffer("state_features", as_features("state", state_features))
        self.register_buffer("successors", optional_tensor("successors", successors))

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        if self.sparse and self.successors is None:
            self.successors = torch.arange(like.shape[-1], device=like.device).view(-1, 1, 1)
        if self.sparse and self.successors is not None:
            self.successors = self.successors.expand(like.shape[-1], n_actions, -1).clone()
        n_pairs, width = n_states * n_actions, (like if self.successors is None else self.successors).shape[-1]
        checks.check_size("LinearTransition", (4, n_pairs, width), "Give it the successors of each pair.")
        sizes = {"one": 1, "own s": 1, "own a": 1, "own sa": 1}
        sizes |= {} if self.state_features is None else {"means": self.state_features.shape[1]}
        if self.n_populations:
            sizes |= {"total s": 1, "overall s": like.shape[-1], "total sa": 1, "each s": self.n_populations}
        sizes |= {"all s": n_states, "all a": n_actions, "step": max(horizon - 1, 1), "all sa": n_pairs}
        self.groups: dict[str, int] = {}
        for name, size in sizes.items():
            total = sum(self.groups.values()) + size
            if name == "one" or n_pairs * total * (total + (_EXPECTED_WIDTH if self.sparse else width)) <= _MAX_ENTRIES:
                self.groups[name] = size
        total = sum(self.groups.values())
        for name, shape in (("gram", total), ("moments", width), ("weights", width)):
            self.register_buffer(name, like.new_zeros(n_pairs, total, shape, dtype=torch.float64))
        self.register_buffer("ratios", like.new_zeros(n_pairs, len(self.groups), dtype=torch.float64))
        self.register_buffer("chosen_at", like.new_zeros((), dtype=torch.float64))
        self.n_actions = n_actions
        self.weights[:, 0] = self._guess()

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        constant, *tables = self.weights.split(list(self.groups.values()), 1)
        kernel = constant[:, 0]
        for name, table, used in zip(list(self.groups)[1:], tables, as_list(self.ratios.any(0)[1:]), strict=True):
            if used and name == "step":
                kernel = kernel + table.transpose(0, 1)[t]
            elif used and table.shape[1] == 1:
                kernel = torch.addcmul(kernel, self._features(name, t, flow), table[:, 0])
            elif used:
                kernel = kernel + torch.einsum("...pf,pfn->...pn", self._features(name, t, flow), table)
        # A trace of the constant keeps a row from vanishing far from the data.
        kernel = torch.maximum(kernel, 1e-9 * constant[:, 0].abs())
        return (kernel / kernel.sum(-1, keepdim=True)).unflatten(-2, flow.shape[-2:])

    def update(self, experience: Experience) -> None:
        """Add episodes to the sums, and fit again."""
        self.double()
        experience = self.arranged(experience)
        if self.sparse:
            self._admit(experience)
        size = max(1, _CHUNK_ENTRIES // (experience.flow[0].numel() * max(self.moments.shape[1:])))
        for first in range(0, len(experience), size):
            self._add(experience[first : first + size])
        counts = self.moments[:, 0]
        samples, found = counts.sum(-1), counts > 0
        # Dividing by the root of its frequency gives each next state the same noise.
        scale = torch.where(found, counts / samples.unsqueeze(-1), 1).sqrt().unsqueeze(1)
        outputs, sizes = (found.sum(-1) - 1).clamp(min=0).to(samples), list(self.groups.values())
        squares = samples * found.sum(-1)
        # The least error keeps a handful of moves from being fitted exactly.
        problem = Regression(self.gram, self.moments / scale, squares, samples, outputs, 2 * outputs, sizes)
        # A large game whose moves have shown no feature so far is asked less often.
        growth = GROWTH ** (2 if self.gram.numel() > _MAX_ENTRIES / 8 and not self.ratios[:, 1:].any() else 1)
        for _ in range(_MAX_PASSES if due(samples.sum(), self.chosen_at, growth) else 0):
            before, self.ratios, self.chosen_at = self.ratios.any(0), problem.improved(self.ratios), samples.sum()
            self.ratios[outputs == 0, 1:] = 0
            if torch.equal(before, self.ratios.any(0)):
                break
        self.weights = problem.solved(self.ratios)[0] * scale
        self.weights[:, 0] += shrunk(counts) - counts / samples.clamp(min=1).unsqueeze(-1)
        self.weights[samples == 0, 0] = self._guess()[samples == 0]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any, **options: Any) -> None:
        self.make_room(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)

    def make_room(self, tensors: dict[str, Any], prefix: str) -> None:
        """Make room for as many successors as a stored module has found."""
        if self.sparse and all(prefix + name in tensors for name in ("successors", "moments", "weights")):
            for name in ("successors", "moments", "weights"):
                own = getattr(self, name)
                setattr(self, name, own.new_zeros(*own.shape[:-1], tensors[prefix + name].shape[-1]))

    def _admit(self, experience: Experience) -> None:
        """List the next states that were seen, and for a pair that has none, those that `_guess` may choose."""
        assert self.successors is not None
        (n_states, n_actions, _), old = self.successors.shape, self.successors.flatten(0, 1)
        pairs = torch.arange(len(old), device=old.device)
        known = self.moments[:, 0].view(-1, *old.shape).any(0)
        before = (pairs.unsqueeze(-1) * n_states + old)[known]
        pair, target, count = (x[:, :-1] for x in (experience.pair, experience.next_state, experience.count))
        moves = torch.cat([before, (pair % len(old) * n_states + target)[count > 0]]).unique()
        # An action's commonest jumps in the flat index, as many as a pair typically has.
        sources, sizes = moves // n_states, (moves // n_states).bincount(minlength=len(old))
        jumps = sources % n_actions * 2 * n_states + moves % n_states - sources // n_actions + n_states
        votes = jumps.bincount(minlength=2 * n_states * n_actions).view(n_actions, -1)
        likely = votes.topk(int(sizes[sizes > 0].median()) if len(moves) else 0).indices - n_states
        unseen, states = pairs[sizes == 0].unsqueeze(-1), pairs // n_actions
        guesses = (states[unseen] + pad(likely, (0, 1))[unseen[:, 0] % n_actions]).clamp(0, n_states - 1)
        moves = torch.cat([moves, (unseen * n_states + guesses).flatten()]).unique()
        origins, targets = divmod(moves.numpy(force=True), n_states)
        table = successor_table(origins, targets, n_states, n_actions)
        self.successors = table.to(old.device)
        checks.check_size("LinearTransition", (4, *self.moments.shape[:2], table.shape[-1]), "Use fewer states.")
        slots = torch.searchsorted(moves, pairs.unsqueeze(-1) * n_states + old)
        slots = self._for_all(known * (slots - torch.searchsorted(moves, pairs * n_states).unsqueeze(-1)))
        moments = self.moments.new_zeros(*self.moments.shape[:2], table.shape[-1])
        self.moments = moments.scatter_add_(2, slots.unsqueeze(1).expand_as(self.moments), self.moments)

    def _features(self, name: str, t: Tensor, flow: Tensor) -> Tensor:
        """Return a group's features `[..., S·A or 1, k]`."""
        kind, _, whose = name.partition(" ")
        if kind == "own":
            return crowd(whose, flow).expand_as(flow).flatten(-2).unsqueeze(-1)
        if kind == "all":
            return crowd(whose, flow).flatten(-2).unsqueeze(-2)
        if kind == "overall":
            return flow.sum(-1).unflatten(-1, (self.n_populations, -1)).sum(-2, keepdim=True)
        if kind in ("total", "each"):
            crowds = features.across_populations(kind, whose, self._by_population(flow), self.shares)
            return crowds.expand(*flow.shape, -1).flatten(-3, -2)
        if kind == "means" and self.state_features is not None:
            return (flow.sum(-1) @ self._standard_features(self.state_features.to(flow))).unsqueeze(-2)
        return one_hot(t if kind == "step" else torch.zeros_like(t), self.groups[name]).to(flow).unsqueeze(-2)

    def _add(self, experience: Experience) -> None:
        flow, pair, entry, count = (
            x[:, :-1].flatten(0, 1) for x in (experience.flow, experience.pair, experience.next_state, experience.count)
        )
        if not count.any():
            return
        if self.successors is not None:
            successors = self.successors.expand(flow.shape[-2] // (self.n_populations or 1), self.n_actions, -1)
            entry = matching_entries(successors, pair, entry, count).byte().argmax(-1)
        width, (seen, pair) = self.moments.shape[-1], _numbered(pair, count, len(self.moments))
        steps = torch.arange(len(flow), device=flow.device).unsqueeze(-1)
        moves = self.moments.new_zeros(len(seen), len(flow), width)
        moves.view(-1).index_add_(0, ((pair * len(flow) + steps) * width + entry).flatten(), count.flatten().double())
        t = steps[:, 0] % (experience.flow.shape[1] - 1)
        groups = [self._features(name, t, flow.double()).transpose(0, 1) for name in self.groups]
        rows = torch.cat([x[seen] if len(x) > 1 else x.expand(len(seen), -1, -1) for x in groups], -1)
        self.gram.index_add_(0, seen, (rows * moves.sum(-1, keepdim=True)).mT @ rows)
        self.moments.index_add_(0, seen, rows.mT @ moves)

    def _guess(self) -> Tensor:
        """Return the rows `[S·A, S or K]` for pairs that were never seen."""
        counts = self.moments[:, 0].unflatten(0, (-1, self.n_actions))
        n_states = len(counts)
        states = torch.arange(n_states // (self.n_populations or 1), device=counts.device)
        targets = states if self.successors is None else self.successors
        jumps = self._for_all(targets - states.view(-1, 1, 1) + n_states).expand_as(counts)
        jumps = jumps.transpose(0, 1).flatten(1)  # [A, S·K]
        trust = 1 / (counts.sum(-1, keepdim=True) + 10)  # each state counts alike, unless it was seldom seen
        seen = (counts * trust).transpose(0, 1).flatten(1)
        pooled = seen.new_zeros(self.n_actions, 2 * n_states).scatter_add_(1, jumps, seen)
        # The probability that an action makes the same jump from two states, against that from one state twice.
        others = (pooled.sum(-1, keepdim=True) - 1).clamp(min=1)
        alike = ((pooled.gather(1, jumps) - seen) / others * seen).sum() > 0.7 * seen.square().sum()
        rows = alike * pooled.gather(1, jumps) + 1e-12 * (jumps == n_states)
        rows = rows.unflatten(1, (n_states, -1)).transpose(0, 1).flatten(0, 1)
        return checks.normalised(torch.where(rows.any(-1, keepdim=True), rows, 1))


def _numbered(pair: Tensor, count: Tensor, n_pairs: int) -> tuple[Tensor, Tensor]:
    """Return the pairs that some record counts, and each record's place among those."""
    seen = count.new_zeros(n_pairs).index_add_(0, pair.flatten(), count.flatten()) > 0
    return seen.nonzero()[:, 0], (seen.cumsum(0) - 1).clamp(min=0)[pair]
