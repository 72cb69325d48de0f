import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import mfoml_torch as mf
from tests import formulas, random_games, reference


def normal(shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def slopes(game, names, loss, temperature=0.0):
    """The derivative of a loss along a random direction, from the layer and from central differences."""
    layer, own = (
        mf.EquilibriumLayer(game, temperature=temperature),
        dict([*game.named_parameters(), *game.named_buffers()]),
    )
    ways = {name: normal(own[name].shape, seed) * own[name] for seed, name in enumerate(names)}

    def at(distance):
        return loss(layer({name: own[name] + distance * way for name, way in ways.items()}))

    distance = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (implicit,) = torch.autograd.grad(at(distance), distance)
    _, forward = torch.func.jvp(at, (distance.detach(),), (torch.ones_like(distance),))
    assert forward.item() == pytest.approx(implicit.item(), rel=1e-5, abs=1e-7)
    return implicit.item(), ((at(1e-6) - at(-1e-6)) / 2e-6).item()


def of_masses(solution):
    return (solution.flow.sum(-1) * normal(solution.flow.shape[:2], 7)).sum()


def of_everything(solution):
    tables = solution.flow, solution.policy, solution.values, solution.q_values.nan_to_num(neginf=0)
    return sum((table * normal(table.shape, seed)).sum() for seed, table in enumerate(tables, 7))


@settings(max_examples=40)
@given(random_games.games(), st.sampled_from([0, 0.05, 1]))
def test_gradients_agree_with_central_differences(game, temperature):
    names = ["initial", *dict(game.named_parameters())]
    implicit, numeric = slopes(game, names, of_everything, temperature)
    assert implicit == pytest.approx(numeric, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("game", "names"),
    [
        (mf.games.building_evacuation(4, 2, 4, 4), ["reward.safety", "reward.aversion", "initial"]),
        (mf.games.building_evacuation(4, 2, 4, 4, initial=[0] * 31 + [1]), ["reward.aversion"]),
        (mf.games.crowd_motion(4, 5, 6, 0.7), ["reward.aversion", "transition.p_still", "initial"]),
        (mf.games.sis(8), ["transition.infection_rate", "reward.distancing_cost", "initial"]),
        (mf.games.left_right(), ["reward.payoffs"]),
    ],
    ids=["flow not unique", "empty states", "slacks near 0", "coupled", "ties at the end"],
)
def test_gradients_of_the_masses_exist_where_the_system_is_singular_or_nearly(game, names):
    implicit, numeric = slopes(game, names, of_masses)
    assert implicit == pytest.approx(numeric, rel=1e-4, abs=1e-9)  # the differences' own rounding


def test_a_gradient_derived_by_hand():
    game = mf.games.left_right()  # the left gets b / (a + b), for crowding costs a = 1 and b = 2
    game.reward.payoffs.requires_grad_()
    mf.EquilibriumLayer(game)().policy[0, 0, 0].backward()
    assert game.reward.payoffs.grad.diagonal()[1:].tolist() == pytest.approx([2 / 9, -1 / 9])


def test_mass_put_into_an_empty_state_has_its_one_sided_derivative():
    game = random_games.make(0, holes=True)
    layer, share = mf.EquilibriumLayer(game), torch.zeros((), dtype=torch.float64, requires_grad=True)
    values = [of_masses(layer({"initial": torch.stack([1 - x, x, 0 * x])})) for x in (share, share + 1e-7)]
    assert torch.autograd.grad(values[0], share)[0].item() == pytest.approx(
        (values[1] - values[0]).item() / 1e-7, rel=1e-4
    )


def test_gradients_agree_with_fbs_unrolled_through_qpth():
    game, solver = random_games.make(4, 2, 2, 2), mf.FBS(0.3, projection="qpth")
    parameters = [parameter.requires_grad_() for parameter in game.parameters()]
    state = solver.init(game)
    for _ in range(50):
        state = solver.step(game, state)
    losses = [(x.flow * normal(game.shape)).sum() for x in (state, mf.EquilibriumLayer(game)())]
    for unrolled, implicit in zip(*(torch.autograd.grad(loss, parameters) for loss in losses), strict=True):
        assert torch.allclose(unrolled, implicit, atol=1e-5)


@given(random_games.games(), st.sampled_from([0.02, 0.5, 1e4]))
@settings(max_examples=15)
def test_the_logit_equilibrium_is_the_softmax_of_its_own_soft_q(game, temperature):
    solution = mf.EquilibriumLayer(game, temperature=temperature, tol=1e-9)()
    q, values = reference.q_values(game, reference.flow_of(game, solution.policy), temperature)
    assert torch.allclose(solution.policy, torch.tensor(q / temperature).softmax(-1), atol=2e-9, rtol=0)
    np.testing.assert_allclose(solution.q_values, q, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(solution.values, values, rtol=1e-9, atol=1e-9)
    assert solution.exploitability == pytest.approx(reference.exploitability(game, solution.policy), abs=1e-9)


class Networked(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Dropout(), nn.Linear(4, 3))

    def forward(self, t, flow):
        masses = flow.sum(-1, keepdim=True)
        return 0.1 * self.net(masses) - 4 * masses + torch.arange(3.0).unsqueeze(-1) / 3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_float32_network_gets_gradients_in_a_game_of_either_dtype(dtype):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        reward = Networked()
    game = mf.Game(reward, mf.games.congestion(3, 3).transition.to(dtype), torch.ones(3, dtype=dtype) / 3, 3, 3)
    solution = mf.EquilibriumLayer(game)()
    of_masses(solution).backward()
    assert solution.flow.dtype == dtype
    found = (reward.net[0].weight.grad * normal((4, 1)) * reward.net[0].weight).sum().item()
    assert found == pytest.approx(slopes(game.double(), ["reward.net.0.weight"], of_masses)[1], rel=1e-3)


def test_each_call_starts_from_the_last_and_stand_ins_leave_the_game_alone():
    layer = mf.EquilibriumLayer(mf.games.beach_bar())
    cold = layer()
    assert layer().steps == 0
    assert 0 < layer({"reward.aversion": 1.001}).steps < cold.steps
    assert layer.game.reward.aversion == 1


def test_a_backward_pass_belongs_to_its_own_forward_pass():
    layer, crowding = mf.EquilibriumLayer(mf.games.congestion()), torch.tensor(4.0, requires_grad=True)
    alone = torch.autograd.grad(of_masses(layer({"reward.crowding": crowding})), crowding)[0]
    first = layer({"reward.crowding": crowding})
    layer({"reward.crowding": 3 * crowding})
    assert torch.autograd.grad(of_masses(first), crowding)[0].item() == pytest.approx(alone.item())


def two_roads(reward, transition=((1.0, 0.0), (0.0, 1.0), (0.0, 1.0))):
    """Three actions lead to two places, so the last two have one effect."""
    kernel = torch.tensor(transition).double().expand(2, 3, 2)
    return mf.Game.from_functions(reward, lambda t, flow: kernel, [0.5, 0.5], 2, 3)


def test_a_loss_of_what_the_equilibrium_leaves_open_is_refused_until_there_is_a_temperature():
    appeal = torch.tensor([[0.0], [0.3]], dtype=torch.float64, requires_grad=True)
    game = two_roads(lambda t, flow: appeal - flow.sum(-1, keepdim=True))
    with pytest.raises(mf.NoGradient, match=r"does not fix.*temperature"):
        mf.EquilibriumLayer(game)().flow[0, 0, 1].backward()
    mf.EquilibriumLayer(game)().flow[1, 1].sum().backward()
    assert appeal.grad.flatten().tolist() == pytest.approx([-0.5, 0.5])
    assert torch.autograd.grad(mf.EquilibriumLayer(game, temperature=0.1)().flow[0, 0, 1], appeal)[0][1] > 0


def test_a_parameter_that_breaks_a_tie_is_refused():
    costs = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    game = two_roads(lambda t, flow: -costs * (t == 0) - flow.sum(-1, keepdim=True))
    with pytest.raises(mf.NoGradient, match=r"shape \[3\].*kink.*temperature"):
        mf.EquilibriumLayer(game)().flow[1, 1].sum().backward()


def test_an_action_on_the_verge_of_use_is_refused():
    appeal = torch.tensor([[0.0], [1.0]], dtype=torch.float64, requires_grad=True)  # at 1 - ε, some would go elsewhere
    game = two_roads(lambda t, flow: appeal - flow.sum(-1, keepdim=True))
    with pytest.raises(mf.NoGradient, match="kink"):
        mf.EquilibriumLayer(game)().flow[1, 1].sum().backward()


@pytest.mark.parametrize("hide", [torch.Tensor.detach, lambda flow: torch.from_numpy(flow.numpy())])
def test_a_module_that_hides_the_flow_from_autograd_is_refused(hide):
    appeal = torch.tensor([[0.0], [0.3]], dtype=torch.float64, requires_grad=True)
    solution = mf.EquilibriumLayer(two_roads(lambda t, flow: appeal - hide(flow).sum(-1, keepdim=True)))()
    with pytest.raises(mf.NoGradient, match="Autograd"):
        solution.flow[1, 1].sum().backward()


def test_second_derivatives_and_a_cotangent_that_is_not_finite_are_refused():
    crowding = torch.tensor(4.0, requires_grad=True)
    solution = mf.EquilibriumLayer(mf.games.congestion())({"reward.crowding": crowding})
    with pytest.raises(mf.NoGradient, match="second derivatives"):
        torch.autograd.grad(of_masses(solution), crowding, create_graph=True)
    with pytest.raises(mf.NoGradient, match="not finite"):
        (solution.flow * torch.inf).sum().backward()


@pytest.mark.parametrize("temperature", [0, 0.01])
def test_a_solve_that_falls_short_raises(temperature):
    def jumping(t, flow):
        return torch.tensor([[0.0], [1.0 if flow[1].sum() < 0.4 else -1.0]])

    with pytest.raises(mf.NotConverged):
        mf.EquilibriumLayer(two_roads(jumping), temperature=temperature)()


def test_bad_stand_ins_are_named():
    layer = mf.EquilibriumLayer(mf.games.congestion())
    with pytest.raises(ValueError, match=r"no tensor 'crowding'.*reward\.crowding"):
        layer({"crowding": 1.0})
    with pytest.raises(ValueError, match=r"reward\.appeal: expected shape \[6, 1\], got \[6\]"):
        layer({"reward.appeal": torch.zeros(6)})


def test_a_likelihood_may_take_the_log_of_a_masked_policy():
    game = random_games.make(0, masked=True)
    implicit, numeric = slopes(game, ["reward.base"], lambda solution: solution.policy.log()[game.allowed].sum(), 0.5)
    assert implicit == pytest.approx(numeric, rel=1e-5)


@pytest.mark.parametrize(
    ("game", "temperature"),
    [(mf.games.ev_charging(30, 25, 5), 0.05), (mf.games.bottleneck(30, 10, 20), 1.0)],
    ids=["a mask that keeps hot agents far from uniform", "a kink that ends the path"],
)
def test_the_logit_equilibrium_is_found_despite(game, temperature):
    solution = mf.EquilibriumLayer(game, temperature=temperature)()
    q = torch.tensor(reference.q_values(game, reference.flow_of(game, solution.policy), temperature)[0])
    torch.testing.assert_close(solution.policy, (q / temperature).softmax(-1))


def test_a_tiny_temperature_gives_the_gradient_at_zero_and_a_hook_runs_once():
    game, calls = mf.games.left_right(), []
    game.reward.payoffs.requires_grad_().register_hook(calls.append)
    mf.EquilibriumLayer(game, temperature=1e-9, tol=1e-4)().policy[0, 0, 0].backward()
    assert game.reward.payoffs.grad.diagonal()[1:].tolist() == pytest.approx([2 / 9, -1 / 9], rel=1e-5)
    assert len(calls) == 1


@pytest.mark.parametrize("horizon", [None, 4])
def test_populations_that_ignore_the_flow_get_their_soft_values_without_a_solver(horizon):
    generator = torch.Generator().manual_seed(0)
    kernel = torch.rand(3, 2, 3, generator=generator).double().softmax(-1)
    tables = torch.randn(2, 50, 3, 2, generator=generator).double().requires_grad_()
    reward = formulas.Fn(lambda m, t, f: m.table, table=tables[0].tolist())
    layer = mf.EquilibriumLayer(
        mf.Game(reward, formulas.fixed(kernel), torch.full((50, 3), 1 / 3), horizon, 2, discount=0.5), temperature=1
    )
    values = tables.new_zeros(2, 50, 3)
    for _ in range(horizon or 60):
        values = (q := tables + 0.5 * torch.einsum("san,bpn->bpsa", kernel, values)).logsumexp(-1)
    policies = torch.vmap(lambda table: layer({"reward.table": table}).policy)(tables)
    found, expected = policies if horizon is None else policies[:, 0], q.softmax(-1)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(x[..., 0].log().sum(), tables) for x in (found, expected)))
    assert layer().steps == 0


def test_a_crowd_that_counts_only_past_a_threshold_is_not_ignored():
    """Alone, 0.99 would take the first road. The share x solves x = sigmoid(5 - 100 (x - 0.9))."""
    reward = formulas.Fn(lambda m, t, f: torch.tensor([5.0, 0]) - 100 * (f.detach() - 0.9).relu())
    x = mf.EquilibriumLayer(formulas.one_state(reward, 2), temperature=1)().flow[0, 0, 0]
    assert x.item() == pytest.approx(torch.sigmoid(5 - 100 * (x - 0.9)).item(), abs=1e-8)
