"""`Grid` beside SciPy's interpolation, and `Dynamics` beside the moments of its noise."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import mfoml_torch as mf
from tests.formulas import F64, Fn

LINE = mf.Grid(torch.linspace(0, 1, 11, dtype=F64))


def draws(seed, *shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=F64)


@given(st.lists(st.integers(2, 5), min_size=1, max_size=4), st.integers(0, 1000))
def test_weights_keep_the_mean_and_interpolate_as_scipy_does(sizes, seed):
    axes = [(0.1 + draws(seed + d, n)).cumsum(0) for d, n in enumerate(sizes)]
    grid, x, table = mf.Grid(*axes), 4 * draws(seed, 3, 2, len(sizes)) - 1, draws(seed, math.prod(sizes), 2)
    inside, (nodes, weights) = x.clamp(grid.points[0], grid.points[-1]), grid.locate(x)
    assert weights.min() >= 0
    torch.testing.assert_close((weights.unsqueeze(-1) * grid.points[nodes]).sum(-2), inside)
    expected = RegularGridInterpolator([x.numpy() for x in axes], table.view(*sizes, 2).numpy())(inside)
    np.testing.assert_allclose(grid.interpolate(table, x), expected)
    assert torch.equal(grid.nearest(x), (x.unsqueeze(-2) - grid.points).norm(dim=-1).argmin(-1))


def test_a_periodic_axis_closes_into_a_circle():
    grid = mf.Grid([0, 1], [0, 0.25, 0.5, 0.75], periodic=[False, True])
    nodes, weights = grid.locate([[1, 0.8], [7, -0.2], [1, 2.8]])
    assert nodes[:, 2:].tolist() == [[7, 4]] * 3
    torch.testing.assert_close(weights, torch.tensor([0, 0, 0.8, 0.2], dtype=F64).expand(3, 4))
    assert grid.nearest([[0, 0.9], [0, -1e-20]]).tolist() == [0, 0]


def test_a_corner_without_weight_may_be_infinite():
    assert mf.Grid([0, 1]).interpolate([2, -math.inf], [[0], [0.5]]).tolist() == [2, -math.inf]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mf.Grid([0, 1], [0, 2, 2]), "axis 1: must rise, but 2 follows 2 at node 2"),
        (lambda: mf.Grid([0, math.nan]), "axis 0: the value at node 1 is nan"),
        (lambda: mf.Grid([[0, 1]]), "at least two numbers in a row"),
        (mf.Grid, "at least one"),
        (lambda: mf.Grid(*[range(1000)] * 4), "above the limit"),
        (lambda: mf.Grid([0, 1], periodic=[True, False]), "one for each of 1 axes"),
        (lambda: LINE.locate([[0.5], [math.nan]]), "x: the value at .* is nan"),
        (lambda: mf.Grid([0, 1], periodic=True).nearest([math.inf]), "is inf"),
        (lambda: LINE.nearest([0.1, 0.2]), r"D = 1, got shape \[2\]"),
        (lambda: LINE.interpolate(torch.ones(4, 11, 2), [0.5]), r"policy\[t\]"),
        (lambda: walk(math.nan), "next_state: the value at state 0.* is nan"),
        (lambda: walk(0, chances=[0.5, 0.6]), "chances: probabilities sum to 1.1"),
        (lambda: walk(0, chances=[1.0]), r"next_state: expected shape \[..., S, A, Q, D\]"),
        (lambda: walk(0, initial=[1.0]), "has 1 states, and the grid 11 nodes"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def walk(drift, chances=(0.25, 0.75), initial=None, horizon=3, **options):
    noise = torch.tensor([[-0.09], [0.03]], dtype=F64)
    moves = mf.Dynamics(LINE, lambda t, flow: LINE.points[:, None, None] + drift + noise, chances)
    initial = torch.eye(11, dtype=F64)[5] if initial is None else initial
    return mf.Game(Fn(lambda m, t, f: -f), moves, initial, horizon, 1, **options)


def test_dynamics_keep_the_mean_of_the_next_state():
    masses = mf.solve(walk(0.07)).flow[..., 0]
    assert (masses @ LINE.points[:, 0]).tolist() == pytest.approx([0.5, 0.57, 0.64])


def test_a_game_takes_the_shape_of_its_grid():
    grid = mf.Grid([0, 1], [0, 1, 2])
    moves = mf.Dynamics(grid, lambda t, flow: grid.points[:, None, None])
    assert mf.Game(Fn(lambda m, t, f: -f), moves, torch.ones(6) / 6, 2, 1).state_shape == (2, 3)


def test_a_float32_network_may_move_the_agents_of_a_float64_game():
    class Shift(torch.nn.Linear):
        def forward(self, t, flow):
            return (LINE.points + super().forward(flow.sum(-1)).unsqueeze(-1))[..., None, None]

    shift = Shift(11, 1, bias=False)
    torch.nn.init.constant_(shift.weight, 0.125)
    game = mf.Game(Fn(lambda m, t, f: -f), mf.Dynamics(LINE, shift), torch.eye(11, dtype=F64)[0], 3, 1)
    assert (mf.solve(game).flow[..., 0] @ LINE.points[:, 0]).tolist() == pytest.approx([0, 0.125, 0.25])


def wide(horizon):
    grid = mf.Grid(torch.arange(30_000.0))
    moves = mf.Dynamics(grid, lambda t, flow: (grid.points + flow)[..., None, None].expand(*flow.shape, 10, 1))
    return mf.Game(Fn(lambda m, t, f: -f), moves, torch.ones(30_000) / 30_000, horizon, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wide(1000), "transition: needs 999 x 30,000 x 1 x 20"),
        (lambda: mf.solve(wide(2), mf.FBS(0.1)), "FBS: needs .* moving successors"),
        (lambda: mf.nash_conv(mf.Population(wide(2), 2), torch.ones(2, 30_000, 1)), "nash_conv: needs"),
    ],
)
def test_what_would_not_fit_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_actions_may_be_named_by_a_tensor_of_numbers():
    assert walk(0, action_names=torch.tensor([0.1])).action_names == ("0.1",)


def test_a_node_beside_a_missing_value_keeps_its_own():
    values = mf.Grid([0, 1, 2, 3]).interpolate([math.nan, 1, 2, math.nan], [[1], [1.5], [2], [2.5]])
    assert values.tolist() == pytest.approx([1, 1.5, 2, math.nan], nan_ok=True)


def test_a_forbidden_action_leaves_the_slope_of_an_allowed_one():
    x = torch.tensor([0.5], dtype=F64, requires_grad=True)
    mf.Grid([0, 1, 2]).interpolate([[0, -math.inf], [3, -math.inf], [6, 1]], x)[0].backward()
    assert x.grad.tolist() == pytest.approx([3])


@pytest.mark.parametrize(("low", "high"), [(0, 2 * math.pi), (-math.pi, math.pi), (0, 1), (0, 360)])
def test_a_circle_with_both_its_ends_is_refused_and_each_way_out_works(low, high):
    axis, span = torch.linspace(low, high, 13), high - low
    with pytest.raises(ValueError, match=r"both its ends.*axis\[:-1\].*periodic="):
        mf.Grid(axis, periodic=True)
    assert mf.Grid(axis[:-1], periodic=True).nearest([high]) == 0
    assert mf.Grid(axis, periodic=2 * span).interpolate(torch.arange(13), [high + span / 4]) == pytest.approx(
        9, abs=1e-4
    )


def test_the_points_follow_a_loaded_state():
    (grid := mf.Grid([0.0, 0.5, 1.0])).load_state_dict(mf.Grid([0.0, 5.0, 10.0]).state_dict())
    assert grid.points[:, 0].tolist() == [0, 5, 10]


def test_the_next_state_may_leave_out_the_populations():
    def next_state(t, flow):  # [..., S, A, Q, D]
        mean = (flow * LINE.points).sum((-2, -1), keepdim=True).mean(-3)
        return (LINE.points / 2 + mean / 4)[..., None, None]

    game = mf.Game(Fn(lambda m, t, f: -f), mf.Dynamics(LINE, next_state), torch.eye(11, dtype=F64)[[0, 8]], 2, 1)
    assert (mf.solve(game).flow[1, ..., 0] @ LINE.points[:, 0]).tolist() == pytest.approx([0.1, 0.5])


@pytest.mark.parametrize("own", [False, True])
def test_the_next_state_of_a_forbidden_action_may_be_nan(own):
    left = LINE.points - torch.tensor([0, 0.25], dtype=F64)
    moves = mf.Dynamics(LINE, lambda t, flow: left.sqrt()[..., None, None])
    moves = Fn(lambda *_: LINE.locate(left.sqrt()[..., None])) if own else moves
    parts = Fn(lambda m, t, f: -f), moves, torch.eye(11, dtype=F64)[10]
    masses = mf.induced_flow(
        mf.Game(*parts, 2, 2, action_mask=left >= 0), torch.eye(2)[(left[:, 1] >= 0).long()].expand(2, -1, -1)
    )
    assert (masses[1].sum(-1) @ LINE.points[:, 0]).item() == pytest.approx(0.75**0.5)
    with pytest.raises(ValueError, match="t=0, state 0, action 1 are not finite"):
        mf.Game(*parts, 2, 2)


def test_q_values_count_a_tree_of_moving_successors_first():
    noise = torch.linspace(0, 0.1, 10_000)[:, None]
    moves = mf.Dynamics(LINE, lambda t, flow, z: (LINE.points / 2 + z[..., None, None] / 10)[..., None, None] + noise)
    shocks = mf.Shocks([0.5, 0.5], [[0.5, 0.5]] * 2)
    game = mf.Game(Fn(lambda m, t, f, z: -f), moves, torch.ones(11) / 11, 12, 1, shocks=shocks)
    with pytest.raises(ValueError, match="above the limit"):
        mf.q_values(game, torch.ones(game.shape) / 11)
