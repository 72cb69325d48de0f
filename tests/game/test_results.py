"""Results that a model cannot hold: at the edge of a grid, or by a module's own check."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import mfoml_torch as mf
from tests.formulas import F64, Fn
from tests.training import fit


def doubles(values):
    return torch.tensor(values, dtype=F64)


def walk(top, speeds, horizon=3, prize=1.0, wage=0.0, wall=False, **options):
    """From 0, each unit of speed costs 0.1, and the last position is paid."""
    x, speeds = torch.arange(top + 1).double(), doubles(speeds)
    arrivals = (x[:, None] + speeds).clamp(max=top if wall else torch.inf)
    moves = mf.Dynamics(mf.Grid(x), lambda *_: arrivals[..., None, None])
    costs, end = Fn(lambda *_: wage - 0.1 * speeds[None]), Fn(lambda *_: prize * x)
    return mf.Game(costs, moves, (x == 0).double(), horizon, len(speeds), terminal_reward=end, **options)


def uniform(game):
    return torch.ones(game.shape, dtype=F64) / game.n_actions


def test_a_check_that_reads_the_values_leaves_the_derivative_whole():
    # Half take the action that pays nothing, and each of those loses the wage.
    reward = Fn(lambda m, *_: m.wage * doubles([[0, 1]]), wage=2.0).requires_grad_()
    reward.check_result = lambda result: result.values
    game = mf.Game(reward, Fn(lambda *_: doubles([[[1], [1]]])), [1.0], 1, 2)
    assert torch.autograd.grad(mf.exploitability(game, uniform(game)), reward.wage) == (0.5,)


ENTRIES = {
    "solve": mf.solve,
    "logit": lambda game: mf.solve(game, temperature=0.5),
    "layer": lambda game: mf.EquilibriumLayer(game)(),
    "logit layer": lambda game: mf.EquilibriumLayer(game, temperature=0.5)(),
    "exploitability": lambda game: mf.exploitability(game, uniform(game).expand(2, *game.shape)),
    "induced_flow": lambda game: mf.induced_flow(game, uniform(game)),
    "q_values": lambda game: mf.q_values(game, uniform(game) / game.n_states),
    "best_response": lambda game: mf.best_response(game, uniform(game) / game.n_states),
    "grad": lambda game: torch.func.grad(lambda x: mf.exploitability(game, x))(uniform(game)),
    "vmap": lambda game: torch.vmap(lambda x: mf.exploitability(game, x))(uniform(game)[None]),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_agents_who_walk_off_a_grid_are_refused_unless_the_edge_is_a_wall(entry):
    with pytest.raises(ValueError, match=r"leave the grid.*Widen"):
        ENTRIES[entry](walk(1, [1], prize=0.0))
    ENTRIES[entry](walk(1, [1], wall=True))


@given(st.integers(1, 6), st.integers(1, 5), st.sampled_from([[1], [0, 1]]), st.sampled_from([0, 1e4]))
def test_a_walk_has_its_value_without_the_edge_or_is_refused(top, horizon, speeds, wage):
    game = walk(top, speeds, horizon, wage=wage)
    if top >= horizon:
        assert mf.solve(game).values[0, 0].item() == pytest.approx((0.9 + wage) * horizon, abs=1e-6)
    else:
        with pytest.raises(ValueError, match="grid"):
            mf.solve(game)


def test_a_gain_outside_is_seen_after_a_long_jump_for_a_minority_and_with_growing_returns():
    jump, minority, growing = (
        walk(1, [0, 5], 1, prize=0.2),
        walk(10, [0, 1], shares=[0.995, 0.005]),
        walk(5, [0, 1], 15),
    )
    minority.initial = torch.eye(11, dtype=F64)[[0, 9]]
    growing.terminal_reward = Fn(lambda *_: torch.arange(6).double() ** 2 / 100)  # 15 steps would gain 2.25 - 1.5
    for game in (jump, minority, growing):
        with pytest.raises(ValueError, match="would gain by leaving"):
            mf.solve(game)


def test_the_flow_of_agents_who_stay_is_right_whatever_they_could_gain():
    game, stay = walk(1, [0, 1]), doubles([1, 0]).expand(3, 2, 2)
    assert mf.induced_flow(game, stay)[:, 0, 0].tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="would gain by leaving"):
        mf.exploitability(game, stay)


@pytest.mark.parametrize(
    "options",
    [{"shares": [0.999, 0.001]}, {"shocks": mf.Shocks([0.5, 0.5], [[0.5, 0.5]] * 2)}, {"discount": 0.01}],
    ids=lambda options: next(iter(options)),
)
def test_edges_count_in_every_kind_of_game(options):
    mf.solve(walk(3, [0, 1], prize=1e8, **options))
    with pytest.raises(ValueError, match="grid"):
        mf.solve(walk(2, [0, 1], prize=1e8, **options))


@pytest.mark.parametrize("horizon", [5, None])
@pytest.mark.parametrize("by", ["locate", "nearest"])
def test_a_transition_of_ones_own_is_checked_through_its_grid(horizon, by):
    x, saved = torch.linspace(0, 1, 11, dtype=F64), doubles([0, 0.3])
    grid, points = mf.Grid(x), (x[:, None] + saved)[..., None]
    moves = Fn(lambda *_: grid.locate(points) if by == "locate" else torch.eye(11)[grid.nearest(points)])
    game = mf.Game(Fn(lambda *_: x[:, None] - saved / 30), moves, torch.ones_like(x) / 11, horizon, 2, discount=0.9)
    with pytest.raises(ValueError, match="grid"):
        mf.solve(game)


def reverting(edge, horizon, discount=0.95):
    """x' = 0.8 x + 0.6 ε has the variance 1, and x² is the cost."""
    x, kicks = torch.arange(-edge, edge + 0.01, 0.1, dtype=F64), torch.linspace(-4, 4, 17, dtype=F64)
    moves = mf.Dynamics(
        mf.Grid(x), lambda *_: 0.8 * x.view(-1, 1, 1, 1) + 0.6 * kicks[:, None], (-(kicks**2) / 2).softmax(0)
    )
    return mf.Game(Fn(lambda *_: -(x[:, None] ** 2)), moves, (-(x**2) / 2).softmax(0), horizon, 1, discount=discount)


@pytest.mark.parametrize(("horizon", "discount"), [(60, 0.95), (None, 0.95), (None, 0.9999)])
def test_a_thin_tail_of_noise_passes_and_a_thick_one_does_not(horizon, discount):
    solution = mf.solve(reverting(3.5, horizon, discount))
    value = (solution.flow.sum(-1) * solution.values).view(-1, 71)[0].sum().item()
    assert value == pytest.approx(-(1 - discount ** (horizon or torch.inf)) / (1 - discount), rel=0.01)
    with pytest.raises(ValueError, match="grid"):
        mf.solve(reverting(2.0, horizon, discount))


class Ferry(nn.Module):
    """Boarding pays `fare` less the load, and the model holds only while at most half board."""

    def __init__(self, fare):
        super().__init__()
        self.register_buffer("fare", doubles(fare))

    def forward(self, t, flow):
        return (self.fare - flow) * doubles([0, 1])

    def check_result(self, result):
        assert torch.allclose(result.q_values[0, 0, 1], self.fare - result.flow[0, 0, 1])
        if result.flow[0, 0, 1] > 0.5:
            raise ValueError("the ferry sinks")


def ferry(fare):
    return mf.Game(Ferry(fare), Fn(lambda *_: torch.ones(1, 1, 1)), [1.0], 1, 2)


def test_a_module_is_asked_of_the_final_result_and_not_of_the_way_there():
    def scored(_, state):
        mf.exploitability(game, state.policy)

    game, everyone = ferry(0.3), [[[0, 1]]]
    assert mf.solve(game, initial_policy=everyone, callback=scored).flow[0, 0, 1].item() == pytest.approx(0.3)
    for call in (lambda: mf.solve(ferry(0.7)), lambda: mf.exploitability(game, everyone)):
        with pytest.raises(ValueError, match="sinks"):
            call()


def test_each_game_of_a_batch_is_asked_with_its_own_stand_ins():
    layer, fares = mf.EquilibriumLayer(ferry(0.3)), doubles([0.1, 0.2, 0.7, 0.4])
    assert layer({"reward.fare": fares[:2]}, batched=True).flow[:, 0, 0, 1].tolist() == pytest.approx([0.1, 0.2])
    for call in (
        lambda x: layer({"reward.fare": x}, batched=True),
        torch.vmap(lambda x: layer({"reward.fare": x}).flow),
    ):
        with pytest.raises(ValueError, match="game 2 of the batch: the ferry sinks"):
            call(fares)


def test_an_inverse_game_is_asked_when_its_fit_ends():
    def fitted(counts):
        game = ferry(0.0)
        game.reward.fare = nn.Parameter(doubles(1.0))  # at first, the ferry sinks
        fit(mf.InverseGame(game, [[counts]], optimizer=lambda weights: torch.optim.SGD(weights, 4)), 8)

    fitted([3, 1])
    with pytest.raises(ValueError, match="sinks"):
        fitted([1, 3])
