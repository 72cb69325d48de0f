"""How often a sampled `exploitability_bound` holds the exact exploitability, over many seeds."""

import statistics
from collections.abc import Callable, Sequence
from unittest import mock

import harness
import master_policies
import torch
from torch import Tensor, nn

import mfoml_torch as mf
from mfoml_torch.learning.master.merged import Merged

TRAINED = {
    "moving_bar(8)": lambda: mf.games.moving_bar(8),
    "a rare third shock": lambda: mf.games.moving_bar(7, 15, [[0.9, 0.099, 0.001], [0.3, 0.7, 0], [0, 0.1, 0.9]]),
    "new_strain(12)": lambda: mf.games.new_strain(12),
    "ev_charging": lambda: master_policies.shocked(mf.games.ev_charging(6, 9, 3), 0.95),
}


class Rule(nn.Module):
    """A function as a module."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, *arguments: Tensor) -> Tensor:
        return self.function(*arguments)


def hazard(probabilities: Sequence[float], pattern: Sequence[int], horizon: int, resets: bool = True) -> mf.Game:
    """Return a game in which the first action loses 1 once independent shocks have shown a `pattern`.

    The state is how much of it has been seen. Any other shock `resets` that, or else leaves it.
    """
    seen, eye = torch.arange(len(pattern) + 1), torch.eye(len(pattern) + 1, dtype=torch.float64)
    wanted, row = torch.tensor([*pattern, -1]), torch.tensor(probabilities, dtype=torch.float64)
    moves = Rule(
        lambda t, flow, z: eye[torch.where(z[..., None] == wanted, seen + 1, seen * (not resets))][..., None, :]
    )
    loss = Rule(lambda *_: eye[-1, :, None] * torch.tensor([-1.0, 0]))
    return mf.Game(loss, moves, eye[0], horizon, 2, shocks=mf.Shocks(row, row.expand(len(row), -1)))


HAZARDS = {
    "one shock of 1e-8": lambda: hazard([1 - 1e-8, 1e-8], [1], 30),
    "a run of four of 5%": lambda: hazard([0.95, 0.05], [1] * 4, 30),
    "a run of twelve of 20%": lambda: hazard([0.8, 0.2], [1] * 12, 40),
    "one of 1e-6 among 101": lambda: hazard([(1 - 1e-6) / 100] * 100 + [1e-6], [100], 12),
    "three of 0.1%, at any steps": lambda: hazard([0.999, 0.001], [1] * 3, 30, resets=False),
    "four rare ones in one order": lambda: hazard([0.97, 0.02, 0.01], [1, 2, 2, 1], 25),
    "two of 0.1%, three steps apart": lambda: hazard([0.999, 0.001], [1, 0, 0, 1], 50),
}


def main() -> None:
    """Write a row for each game. All are exact by default, which gives the truth, and are then made to sample."""
    options, rows = harness.options(__doc__, "bound_coverage", games=[*TRAINED, *HAZARDS], seeds=50, epochs=2), []
    for name in options.games:
        game, policy = (TRAINED | HAZARDS)[name](), Rule(lambda t, mass, shock: mass.new_tensor([1, 0]))
        if name in TRAINED:
            harness.fit(learner := mf.MasterLearner(game), options.epochs)
            policy = learner.policy
        truth = mf.exploitability_bound(game, policy)
        assert truth.exact
        with mock.patch.object(Merged, "grown", return_value=None):
            bounds = [mf.exploitability_bound(game, policy, seed=seed) for seed in range(options.seeds)]
        width = statistics.median((bound.upper - bound.lower) / truth.upper for bound in bounds)
        covered = sum(x.lower <= truth.upper and truth.lower <= x.upper for x in bounds)
        rows.append([name, f"{covered} of {options.seeds}", f"{width:.1e}"])
    harness.table(options.out / "bound_coverage.md", ["game", "covered", "width over the exact value"], rows)


if __name__ == "__main__":
    main()
