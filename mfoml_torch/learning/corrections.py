"""Adding to an estimated game its mean errors in recent play.

A fitted model is biased at the present flow, however much data it has, and counts are not. With their difference
added, the model tells how the game changes with the flow, and the counts tell where the learner comes to rest.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.kernels import Kernel
from mfoml_torch.engine.tables import blocks, node_numbers
from mfoml_torch.estimators import noise
from mfoml_torch.estimators.errors import Errors
from mfoml_torch.estimators.experience import Experience
from mfoml_torch.estimators.losses import steps_of
from mfoml_torch.game.game import Game, in_use
from mfoml_torch.game.layout import Layout

# After k iterations, the visits of iteration j count about (j / k) to this power.
_FADING = 3
# In a stationary game, a visit in the first half of an episode counts this much, since the flow has yet to settle.
_EARLY = 0.05
# A correction leaves this share of a probability, so that what the model can reach stays the same.
_TRACE = 1e-6
_CHUNK_ENTRIES = 2**20


@dataclass
class Corrections:
    """The tables that the solver's game gets added, and what is remembered of earlier iterations.

    Attributes:
        memory: The last mean `flow`, and for the reward and the transition, each cell's visits and what they showed at
            that flow. The errors of any later model follow from these. A checkpoint holds it as it is.
        tables: For the "reward" `[N, S, A, 1]`, and for the "transition" `[N, S, A, K]`, unless all is noise.
    """

    memory: dict[str, Tensor] = field(default_factory=dict)
    tables: dict[str, Tensor] = field(default_factory=dict)

    def update(self, model: Game, played: Experience, forecast: Tensor, iteration: int) -> None:
        """Measure the errors of a `model` in the episodes of an `iteration`, whose flow had this `forecast`."""
        old, self.tables = {name: x.to(forecast.device) for name, x in self.memory.items()}, {}
        with in_use(model) as (game, layout):
            steps = _Steps(model, played)
            flow = steps.mean_flow(layout.flat_flow(forecast))
            self.memory = {"flow": flow}
            found = {"reward": self._reward_errors(game, steps, old.get("scatter", 0), iteration)}
            if game.timeline.n_moves and played.flow.shape[1] > 1:
                found["transition"] = _transition_errors(game, steps, flow)
            for name, errors in found.items():
                if name in old and (known := self._comparable(name, game, old)) is not None:
                    earlier = (old[name] - _outputs(name, game, old["flow"].to(flow))).nan_to_num(0, 0, 0)
                    errors = errors.after(earlier, known * old[f"{name}_visits"] * _kept(iteration))
                self.memory |= {name: _outputs(name, game, flow) + errors.means, f"{name}_visits": errors.visits}
                if (table := errors.shrunk()).any():
                    self.tables[name] = table
            if "transition" in found and (kernel := game.moves.along(flow)).listed:
                self.memory["targets"] = kernel.targets.clone()

    def added_to(self, game: FlatGame) -> FlatGame:
        """Return the corrected game."""

        def reward(nodes: Tensor, flow: Tensor) -> Tensor:
            return game.reward(nodes, flow) + self.tables["reward"][nodes, ..., 0].to(flow)

        def kernel(nodes: Tensor, flow: Tensor) -> Kernel:
            own = game.moves.at(nodes, flow)
            rows = own.probabilities + self.tables["transition"][nodes].to(flow)
            rows = torch.maximum(rows, _TRACE * own.probabilities)
            return own.like(rows / rows.sum(-1, keepdim=True), *own.tables[1:])

        return replace(
            game,
            reward=reward if "reward" in self.tables else game.reward,
            kernel=kernel if "transition" in self.tables else game.kernel,
        )

    def _reward_errors(self, game: FlatGame, steps: "_Steps", scatter: Tensor | float, iteration: int) -> Errors:
        """Take the noise from the differences among episodes, which include what all agents of one have in common."""
        totals = steps.flow.new_zeros(4, *game.shape, dtype=torch.float64)
        for part in blocks(len(steps.nodes), steps.flow[0].numel(), _CHUNK_ENTRIES):
            nodes, flow = steps.nodes[part], steps.flow[part]
            counts, sums = (steps.by_pair(x[part], part) for x in (steps.count, steps.reward_sum))
            means = torch.where(counts > 0, sums / counts - game.reward(nodes, flow), 0)
            counts = counts * steps.weights[part, None, None]
            totals.index_add_(1, nodes, torch.stack([counts, counts * means, counts * means**2, counts.clamp(max=1)]))
        visits, sums, squares, episodes = totals
        means = (sums / visits).nan_to_num()
        new = torch.stack([(squares - sums * means).clamp(min=0), (episodes - 1).clamp(min=0)])
        new = new if new[1].any() else torch.stack([squares, episodes])  # a single episode shows only an upper end
        self.memory["scatter"] = scatter = new + scatter * _kept(iteration)
        variances = torch.maximum(noise.variances(scatter), (scatter[0] / scatter[1]).nan_to_num(0, 0))
        return Errors(means.unsqueeze(-1), visits, 1 + scatter[1], variances.unsqueeze(-1))

    def _comparable(self, name: str, game: FlatGame, old: dict[str, Tensor]) -> Tensor | bool | None:
        """Tell which cells have the outputs that they had, or None if their number has changed."""
        if name == "reward":
            return True
        kernel = game.moves.along(self.memory["flow"])
        if kernel.probabilities.shape[-1] != old[name].shape[-1] or kernel.listed != ("targets" in old):
            return None
        return not kernel.listed or (kernel.targets == old["targets"]).all(-1)


class _Steps:
    """The B steps of all episodes as a flat game has them: with `nodes` `[B]`, a `flow` `[B, S, A]` and records."""

    def __init__(self, model: Game, played: Experience) -> None:
        stationary, (n_episodes, length) = model.layout.stationary, played.flow.shape[:2]
        t = torch.arange(length, device=played.flow.device).repeat(n_episodes)
        self.nodes = steps_of(model.tree, played).flatten() * (not stationary)
        self.flow = Layout(shares=model.shares).flat_flow(played.flow).flatten(0, 1).to(model.initial)
        self.pair, self.count, self.reward_sum = (
            x.flatten(0, 1) for x in (played.pair, played.count, played.reward_sum)
        )
        block = self.pair // (model.n_states * model.n_actions) * model.n_states
        self.arrival = block + played.next_state.flatten(0, 1)
        self.weights = torch.where((t < (length - 1) // 2) & stationary, _EARLY, 1).double()
        self.moves = (t < length - 1).nonzero()[:, 0]

    def by_pair(self, values: Tensor, part: slice | Tensor) -> Tensor:
        """Sum `values` `[B, M]` of a `part` of the steps over the records of each pair."""
        totals = torch.zeros_like(self.flow[part], dtype=torch.float64, memory_format=torch.contiguous_format)
        return totals.flatten(1).scatter_add_(1, self.pair[part], values.double()).view_as(totals)

    def mean_flow(self, elsewhere: Tensor) -> Tensor:
        """Return that of each node `[N, S, A]`, which is `elsewhere` at those that were not passed."""
        weights = self.weights.to(self.flow).view(-1, 1, 1)
        sums, totals = (
            torch.zeros_like(elsewhere).index_add_(0, self.nodes, weights * x)
            for x in (self.flow, torch.ones_like(self.flow))
        )
        return torch.where(totals > 0, sums / totals, elsewhere)


def _kept(iteration: int) -> float:
    return iteration / (iteration + _FADING)


def _outputs(name: str, game: FlatGame, flow: Tensor) -> Tensor:
    """Return the rewards `[N, S, A, 1]` at a flow, or the probabilities `[..., S, A, K]` of its moves."""
    if name == "reward":
        return game.reward(node_numbers(flow), flow).unsqueeze(-1)
    return game.moves.along(flow).probabilities


def _transition_errors(game: FlatGame, steps: _Steps, flow: Tensor) -> Errors:
    """Compare each entry of the kernels with its frequency. A move that no entry lists is left out."""
    (_, n_states, n_actions), width, fixed = game.shape, game.moves.width, game.moves.fixed()
    shape = game.timeline.n_moves, n_states, n_actions, width
    seen, expected = steps.flow.new_zeros(2, *shape, dtype=torch.float64)
    entries = max(steps.pair.shape[1], n_states * n_actions) * (1 if fixed and not fixed.listed else width)
    for part in steps.moves.split(max(_CHUNK_ENTRIES // entries, 1)):
        nodes, pair, counts = steps.nodes[part], steps.pair[part], steps.count[part] * steps.weights[part, None]
        kernel, cells = game.moves.at(nodes, steps.flow[part]), nodes[:, None] * n_states * n_actions + pair
        if kernel.listed:  # entries with the same target share its moves
            targets, rows = (_rows(x, pair) for x in (kernel.targets, kernel.probabilities))
            shares = (targets == steps.arrival[part].unsqueeze(-1)) * (rows.double() + 1e-100)
            moves = counts.unsqueeze(-1) * (shares / shares.sum(-1, keepdim=True)).nan_to_num()
            seen.view(-1, width).index_add_(0, cells.flatten(), moves.flatten(0, 1))
            counts = moves.sum(-1)
        else:
            seen.view(-1).index_add_(0, (cells * width + steps.arrival[part]).flatten(), counts.flatten())
        if not fixed:
            expected.index_add_(0, nodes, steps.by_pair(counts, part).unsqueeze(-1) * kernel.probabilities)
    visits = seen.sum(-1, keepdim=True)
    usual = game.moves.along(flow).probabilities.double()
    expected = usual if fixed else torch.where(visits > 0, expected / visits, usual)
    seen = torch.where(visits > 0, seen / visits, usual)
    return Errors(seen - expected, visits[..., 0], torch.full_like(visits[..., 0], torch.inf), (seen + expected) / 2)


def _rows(table: Tensor, pair: Tensor) -> Tensor:
    """Return the rows `[B, M, K]` of a kernel's `table` `[..., S, A, K]` at each record's `pair` `[B, M]`."""
    return table.flatten(-3, -2).expand(len(pair), -1, -1).take_along_dim(pair.unsqueeze(-1), 1)
