"""The derivatives of all games of one call of the layer."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from mfoml_torch.engine.modes import NoGradient, differentiating
from mfoml_torch.engine.problem import Problem
from mfoml_torch.engine.transforms.batch import by_level, by_variant
from mfoml_torch.game.pruning import unguarded
from mfoml_torch.layers.linearisation import Linearisation
from mfoml_torch.layers.solving import Group, Solving
from mfoml_torch.layers.variants import named, naming, picked
from mfoml_torch.solvers.goal import Goal


class Points:
    """A `Linearisation` for each group of games. One that fails falls apart, so that each game answers for itself.

    `tracked` tells which of the stand-ins carry derivatives.
    """

    def __init__(self, solved: Solving, tracked: list[bool]) -> None:
        self.solved, self.tracked, self.goal = solved, tracked, Goal(solved.temperature, True)
        self.points: dict[tuple[int, ...], Linearisation] = {}
        for group in solved.groups:
            if len(group.games) == 1:
                self._add_one(group.games[0], group.problem)
            elif not self._add_joint(group):
                for index in group.games:
                    self._add_one(index)
        self.failure = next((named(x.failure, solved.label(i[0])) for i, x in self.points.items() if x.failure), None)

    def __call__(self, linear_map: Callable[..., Sequence[Tensor]], index: Tensor, *vectors: Tensor) -> list[Tensor]:
        """Apply a method of `Linearisation` to `vectors` `[N or 1, T, ...]`, at the games `index` `[N or 1]`."""
        count = max(map(len, (index, *vectors)))
        vectors = tuple(x.expand(count, *x.shape[1:]) for x in vectors)
        entries: dict[int, list[int]] = {game: [] for game in self.solved.solutions}
        for entry, game in enumerate(index.expand(count).tolist()):
            entries[game].append(entry)
        results: dict[int, tuple[Tensor, ...]] = {}
        for games in (pending := list(self.points)):
            try:
                with naming(self.solved.label(games[0]) if len(games) == 1 else None):
                    if len({len(entries[game]) for game in games}) > 1:
                        raise NoGradient("Games that were solved together are asked for different derivatives.")
                    for turn in zip(*(entries[game] for game in games), strict=True):
                        picked = torch.tensor(turn, device="cpu")
                        mapped = linear_map(self.points[games], *(by_level(x[picked]) for x in vectors))
                        results |= zip(
                            turn, zip(*(by_variant(x, len(games)) for x in mapped), strict=True), strict=True
                        )
            except NoGradient as error:
                if len(games) == 1:
                    raise
                if not self._split(games):
                    raise NoGradient(f"one of games {games[0]} to {games[-1]} of the batch: {error}") from error
                pending += [(game,) for game in games]
        return [torch.stack(tables) for tables in zip(*(results[entry] for entry in range(count)), strict=True)]

    def _split(self, games: tuple[int, ...]) -> bool:
        """Give each game a point of its own, unless the game has changed since it was solved."""
        variants = self.solved.variants

        def unchanged(index: int) -> bool:
            solution, problem = self.solved.solutions[index], Problem(variants.lowered()[0])
            q = self.goal.q_values(problem.evaluate(self._policy(index)))
            return torch.allclose(q, solution.q_values, 1e-9, 1e-9 * problem.structure.size)

        with variants.in_use():
            if not all(variants.standing_in(picked(self.solved.batch, i), partial(unchanged, i)) for i in games):
                return False
            for index in games:
                self._add_one(index)
        del self.points[games]
        return True

    def _add_one(self, index: int, problem: Problem | None = None) -> None:
        variants = self.solved.variants

        def run() -> Linearisation:
            game, named = variants.lowered()[0], dict(zip(variants.names, own, strict=True))
            with torch.no_grad():
                plain = problem or Problem(variants.lowered()[0])
                return Linearisation(plain, self.goal, self._policy(index), game, named)

        with differentiating(), unguarded(), naming(self.solved.label(index)):
            own = self._leaves(index)
            self.points[index,] = variants.standing_in(own, run)

    def _add_joint(self, group: Group) -> bool:
        variants = self.solved.variants
        with differentiating(), unguarded():
            own = self._leaves(group.games)
            game = variants.side_by_side(own, group.games)
            with torch.no_grad():
                named = dict(zip(variants.names, own, strict=True))
                point = Linearisation(group.problem, self.goal, group.policy, game, named)
            if point.failure is None:
                self.points[tuple(group.games)] = point
        return tuple(group.games) in self.points

    def _leaves(self, index: int | list[int]) -> list[Tensor]:
        """Return stand-ins of its own, so that checking their gradients does not run the hooks of the user's graph."""
        own = picked(self.solved.batch, index)
        return [x.clone().requires_grad_(wanted) for x, wanted in zip(own, self.tracked, strict=True)]

    def _policy(self, index: int) -> Tensor:
        return self.solved.solutions[index].policy.contiguous()
