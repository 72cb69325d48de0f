import functools

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn

import mfoml_torch as mf
from tests import random_games, reference
from tests.training import Crowding, Recording, fit

GAME = mf.games.congestion(3, 4)


def population(game=GAME, n_agents=100, noise=0.2):
    return mf.Population(game, n_agents, reward_noise=noise)


def share_left(game, learner):
    """The learner's exploitability as a share of the uniform policy's."""
    uniform = game.allowed / game.allowed.sum(-1, keepdim=True).double()
    return reference.exploitability(game, learner.policy) / reference.exploitability(game, uniform)


def test_a_module_with_only_forward_learns_the_true_constants_and_logs_its_losses():
    reward, state = Crowding(4, 3), torch.get_rng_state()
    learner = mf.MFOML.model_based(
        Recording(population()), reward=reward, optimizer=functools.partial(torch.optim.Adam, lr=0.3)
    )
    trainer = fit(learner, 6)
    assert learner.model.reward is reward
    assert reward.slope.item() == pytest.approx(4, abs=0.3)
    assert trainer.global_step == 600
    assert trainer.callback_metrics["reward_loss/fresh"] == pytest.approx(0.2**2, rel=0.2)
    assert {"reward_loss/train", "transition_loss/fresh"} <= set(trainer.callback_metrics)
    assert torch.equal(torch.get_rng_state(), state)


def test_the_fresh_loss_is_taken_before_training():
    env = Recording(population())
    trainer = fit(mf.MFOML(env, reward=Crowding(4, 3), observe="all"), 1)
    rewards = torch.stack([step[2] for step in env.batches[0]])
    assert trainer.callback_metrics["reward_loss/fresh"] == pytest.approx(rewards.square().mean().item(), rel=1e-2)


@pytest.mark.parametrize("reward", [mf.MLPReward, mf.MonotoneReward])
def test_the_ready_networks_learn_a_game_of_any_scale(reward):
    game = mf.games.congestion(3, 4, crowding=400)
    game.reward.appeal *= 100
    learner = mf.MFOML.model_based(population(game, noise=20), reward=reward(), transition=mf.MLPTransition())
    fit(learner, 4)
    assert share_left(game, learner) < 0.1


def test_a_sparse_network_and_a_second_order_optimiser_work():
    game = mf.games.crowd_motion(3, 2, 2, p_still=0.95)
    transition, lbfgs = (
        mf.MLPTransition(successors=game.successors),
        functools.partial(torch.optim.LBFGS, max_iter=3, lr=0.3, line_search_fn="strong_wolfe"),
    )
    learner = mf.MFOML.model_based(population(game), transition=transition, optimizer=lbfgs, fit_steps=10)
    losses = []
    fit(
        learner,
        2,
        LambdaCallback(on_train_epoch_end=lambda t, _: losses.append(t.callback_metrics["transition_loss/fresh"])),
    )
    assert losses[1] < losses[0] - 0.1


@pytest.mark.parametrize(
    "game",
    [
        mf.games.sis(5),
        mf.games.beach_bar(),
        mf.games.equilibrium_price(3, 1, 2, 1),
        random_games.make(1, coupled=True, masked=True),
        random_games.make(2, horizon=1),
        random_games.make(3, sparse=True, holes=True),
    ],
    ids=["sis", "logarithmic", "action shares", "coupled", "one step", "unreachable"],
)
def test_model_based_converges_with_nothing_to_tune(game):
    fit(learner := mf.MFOML.model_based(population(game)), 8)
    assert share_left(game, learner) < 0.04


def test_model_based_is_not_lured_by_what_it_has_not_seen():
    # Every reward is below 0, and the far end of the line, which is rarely seen, is the worst.
    game = mf.games.congestion(6, 15, crowding=1, initial=[1] + [0] * 14)
    game.reward.appeal.copy_(-5 - torch.arange(15.0).unsqueeze(-1))
    fit(mf.MFOML.model_based(population(game, 10), episodes=3), 4, monitor := mf.RegretMonitor(game))
    assert max(monitor.exploitabilities) < 0.2 * monitor.regrets[0] / 3


def test_the_store_keeps_its_size_and_the_newest_episodes():
    env, sizes = Recording(population(n_agents=5)), []
    learner = mf.MFOML(env, reward=Crowding(4, 3), observe="all", episodes=4, capacity=10, fit_steps=1)
    count = LambdaCallback(on_train_epoch_end=lambda *_: sizes.append(len(learner.fitter.store.experience)))
    fit(learner, 6, count)
    assert sizes == [4, 8, 10, 10, 10, 10]
    kept = learner.fitter.store.experience.reward_sum.sum((1, 2))
    newest = sum(step[2] for step in env.batches[-1]).sum(1)
    assert (newest[:, None] - kept).abs().amin(1).max() < 1e-12


class Returning(nn.Module):
    def __init__(self, *shape):
        super().__init__()
        self.value = nn.Parameter(torch.ones(shape))

    def forward(self, t, flow):
        return self.value


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reward": Returning(3, 4)}, r"reward: expected shape"),
        ({"transition": Returning(4, 3, 4)}, r"transition: probabilities at t=0, state 0, action 0 sum to 4"),
        ({"reward": mf.MLPReward}, r"reward: expected an nn.Module"),
        ({"reward": mf.LinearTransition()}, r"reward: expected shape"),
        ({"optimizer": "adam"}, r"optimizer: expected a function"),
        ({"capacity": 0}, r"capacity: must be at least 1"),
    ],
)
def test_a_bad_estimator_is_refused_before_the_first_episode(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mf.MFOML(population(), **options)


def test_a_loss_that_turns_infinite_stops_the_run_and_leaves_the_last_checkpoint(tmp_path):
    def spoil(trainer, _):
        trainer.optimizers[0].param_groups[0]["lr"] *= 1e30 if trainer.current_epoch == 2 else 1

    learner = mf.MFOML(population(), reward=Crowding(4, 3), optimizer=functools.partial(torch.optim.SGD, lr=0.1))
    with pytest.raises(ValueError, match=r"reward: its loss is (inf|nan).*learning rate"):
        fit(
            learner, 5, ModelCheckpoint(tmp_path), LambdaCallback(on_train_epoch_start=spoil), enable_checkpointing=True
        )
    (path,) = tmp_path.iterdir()
    assert path.name.startswith("epoch=1")
    assert mf.load_model(path, reward=Crowding(4, 3)).reward.appeal.isfinite().all()


def test_a_lazy_module_is_accepted():
    class Lazy(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.LazyLinear(12)

        def forward(self, t, flow):
            return self.layer(flow.flatten(-2)).view_as(flow)

    with torch.random.fork_rng():
        learner = mf.MFOML(population(), reward=Lazy(), fit_steps=2)
    before = learner.model.reward.layer.weight.clone()
    fit(learner, 1)
    assert not torch.equal(learner.model.reward.layer.weight, before)


def test_a_module_that_starts_out_of_reach_of_the_rewards_draws_a_warning():
    game = mf.games.congestion(3, 4)
    game.reward.appeal += 1000
    with pytest.warns(UserWarning, match="mean 999.*scale and shift"):
        fit(mf.MFOML(population(game), reward=Crowding(4, 3), fit_steps=1), 1)


@pytest.mark.parametrize(
    "cost",
    [lambda slopes, masses: 30 * (masses + masses.roll(1, -2)) ** 3, lambda slopes, masses: 10 * slopes * masses],
    ids=["cubic in two crowds", "a slope for each step and state"],
)
def test_model_based_settles_where_rewards_are_awkward(cost):
    table = torch.rand(4, 5, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    walk = mf.games.congestion(4, 5).transition

    def reward(t, flow):
        return table[t, :, :3] - cost(table[t, :, 3:], flow.sum(-1, keepdim=True))

    game = mf.Game.from_functions(reward, walk, [0.2] * 5, 4, 3)
    fit(mf.MFOML.model_based(population(game, noise=0.1)), 6, monitor := mf.RegretMonitor(game))
    assert max(monitor.exploitabilities[2:]) < 0.2 * monitor.regrets[0] / 20
