"""Learning, logs and welfare in games whose next state reads the flow."""

import copy
import pickle

import pytest
import torch
from torch import nn

import mfoml_torch as mf
from mfoml_torch.estimators.losses import Explaining, mean_loss
from tests.continuous.test_moving import twins
from tests.formulas import F64
from tests.training import differences, fit

KINDS = {
    "finite": {},
    "stationary": {"horizon": None},
    "populations": {"populations": 2},
    "float32": {"dtype": torch.float32},
}
every_kind = pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)


class Pushed(nn.Module):
    """One of three moves, with noise, and a push that fades as the crowd's mean place rises."""

    def __init__(self, x, push):
        super().__init__()
        self.register_buffer("x", x.clone())
        self.register_buffer("moves", x.new_tensor([[-0.13], [0.02], [0.17]]) + x.new_tensor([-0.08, 0, 0.08]))
        self.push = nn.Parameter(x.new_tensor(push), False)

    def forward(self, t, flow):
        mean = (flow.sum(-1) @ self.x)[..., None, None, None]
        return (0.1 + 0.8 * self.x[:, None, None] + self.moves + self.push * (0.8 - mean)).clamp(0, 1).unsqueeze(-1)


class Crowded(nn.Module):
    def forward(self, t, flow):
        return -(torch.linspace(0, 1, flow.shape[-2]).to(flow)[:, None] - 0.4).abs() - 2 * flow.sum(-1, keepdim=True)


def walk(push=0.3, n=7, horizon=4, populations=None, dtype=F64):
    x = torch.linspace(0, 1, n, dtype=dtype)
    initial = (1.1 - x) / (1.1 - x).sum()
    initial = torch.stack([initial, initial.flip(0)]) if populations else initial
    transition = mf.Dynamics(mf.Grid(x), Pushed(x, push))
    return mf.Game(Crowded(), transition, initial, horizon, 3, discount=1 if horizon else 0.8)


def crowd(game, n_agents=100):
    return mf.Population(game, n_agents, **({} if game.horizon else {"horizon": 8}))


def uniform(game):
    return torch.ones(game.shape, dtype=F64) / 3


def share_left(game, policy):
    return mf.exploitability(game, policy) / mf.exploitability(game, uniform(game))


def fitting_the_push(start, **options):
    transition = walk(start, **options).transition.requires_grad_()
    return mf.MFOML(crowd(walk(**options)), transition=transition, observe="all", fit_steps=60)


@every_kind
def test_the_learner_takes_a_known_transition(options):
    game = walk(**options)
    learner = mf.MFOML.model_based(crowd(game), transition=game.transition, reward=mf.LinearReward())
    fit(learner, 2, monitor := mf.RegretMonitor(game))
    assert share_left(game, learner.policy) < 0.1
    assert monitor.regrets[0] == pytest.approx(20 * mf.exploitability(game, uniform(game)).item(), rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"horizon": None}, {"populations": 2}])
def test_the_loss_of_moves_is_that_of_the_dense_twin(options):
    listed, dense = twins(**options)
    fit(learner := mf.MFOML(crowd(dense), transition=twins(**options)[0].transition.requires_grad_(), fit_steps=1), 1)
    losses = (mean_loss("transition", Explaining(x), learner.fitter.store.experience) for x in (listed, dense))
    torch.testing.assert_close(*losses)


@pytest.mark.parametrize(
    ("options", "precision"),
    [({}, "32-true"), ({"populations": 2}, "32-true"), ({"dtype": torch.float32}, "bf16-mixed")],
)
def test_gradient_steps_find_what_moves_the_successors(options, precision):
    """At the start, some points lie on a node but for rounding, so that observed moves have a chance near 1e-16."""
    fit(learner := fitting_the_push(0.1, **options), 2, precision=precision)
    assert learner.model.transition.next_state.push.item() == pytest.approx(0.3, abs=0.03)


def test_a_transition_out_of_reach_of_the_moves_is_named():
    learner = fitting_the_push(-30.0)
    with pytest.warns(UserWarning, match=r"transition: gives probability 0 to \d+% of the observed moves"):
        fit(learner, 1)


def test_a_resumed_run_is_the_unbroken_one(tmp_path):
    def learner():
        transition = walk(0.28).transition.requires_grad_()
        return mf.MFOML(crowd(walk()), transition=transition, observe="all", fit_steps=3)

    fit(whole := learner(), 2)
    fit(half := learner(), 1).save_checkpoint(path := tmp_path / "run.ckpt")
    fit(resumed := learner(), 2, ckpt_path=path)
    assert not differences(whole.state_dict(), resumed.state_dict())
    assert mf.load_model(path, transition=walk().transition).transition.next_state.push == (
        half.model.transition.next_state.push
    )


def test_a_large_grid_gets_no_table_of_all_next_states():
    """One step's would take 9.6 GB."""
    game = walk(n=20_000, horizon=2)
    with pytest.raises(ValueError, match=r"TabularTransition: needs .* above the limit"):
        mf.MFOML(crowd(game))
    fit(learner := mf.MFOML(crowd(game), mf.MirrorDescent(0.1), transition=game.transition, episodes=1), 1)
    assert learner.iteration == 1


def test_a_log_leads_back_to_the_game(tmp_path):
    policy = mf.solve(game := walk()).policy
    policies = torch.stack([policy.lerp(uniform(game), share) for share in (0.05, 0.3, 1)])
    mf.write_log(crowd(game, 500), tmp_path / "log.csv", policies, episodes=6)
    assert share_left(game, mf.estimate(tmp_path / "log.csv").solution.policy) < 0.3


def test_the_planner_takes_float32_dynamics():
    """It solves a float64 game that holds the float32 modules."""
    game = walk(n=3, horizon=2, dtype=torch.float32)
    pure = torch.eye(3)[torch.cartesian_prod(*[torch.arange(3)] * 3)].unsqueeze(1).expand(-1, 2, -1, -1)
    assert mf.social_optimum(game).welfare >= mf.social_welfare(game, pure).max() - 1e-5


def test_copies_and_casts_are_the_same_game():
    game = walk()
    for twin in (pickle.loads(pickle.dumps(game)), copy.deepcopy(game).to(torch.float32)):
        assert share_left(game, mf.solve(twin).policy) < 1e-3


def test_an_inverse_game_finds_what_moves_the_successors():
    counts, game = 1000 * mf.solve(walk(), temperature=0.2).flow, walk(0.25)
    game.transition.requires_grad_()
    fit(mf.InverseGame(game, counts, temperature=0.2), 5)
    assert game.transition.next_state.push.item() == pytest.approx(0.3, abs=0.015)
