import errno
import lzma
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint

import mfoml_torch as mf
from tests.training import Crowding, differences, fit

GAME = mf.games.congestion(3, 4)
SMALL = {"episodes": 3, "fit_steps": 3, "capacity": 7}
LEARNERS = {
    "paper": lambda env: mf.MFOML(env),
    "solver with memory": lambda env: mf.MFOML(env, mf.AcceleratedMirrorDescent(), episodes=lambda k: k),
    "linear": lambda env: mf.MFOML.model_based(env),
    "neural": lambda env: mf.MFOML(env, reward=mf.MonotoneReward(8), transition=mf.MLPTransition(8), **SMALL),
    "own": lambda env: mf.MFOML(env, mf.Newton(), reward=Crowding(4, 3), **SMALL),
}


def make(kind, game=GAME):
    return LEARNERS[kind](mf.Population(game, 10, reward_noise=0.1))


def saved(learner, iterations, path, *callbacks):
    fit(learner, iterations, *callbacks).save_checkpoint(path, weights_only=False)
    return path


@pytest.mark.parametrize("kind", LEARNERS)
def test_a_resumed_run_equals_the_unbroken_one(kind, tmp_path):
    fit(unbroken := make(kind), 5, whole := mf.RegretMonitor(GAME))
    path = saved(make(kind), 3, tmp_path / "three.ckpt", mf.RegretMonitor(GAME))
    assert torch.load(path, weights_only=True)["mfoml_torch"]["format_version"] == 3
    fit(resumed := make(kind), 5, joined := mf.RegretMonitor(GAME), ckpt_path=path)
    assert differences(resumed.state_dict(), unbroken.state_dict()) == []
    assert joined.regrets == whole.regrets


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
@pytest.mark.parametrize(("kind", "accumulated", "steps"), [("paper", 1, 2), ("own", 1, 6), ("own", 2, 4)])
def test_a_checkpoint_after_any_step_resumes_exactly(kind, accumulated, steps, tmp_path):
    def run(**options):
        learner, monitor = make(kind), mf.RegretMonitor(GAME)
        saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
        options |= {"enable_checkpointing": True, "accumulate_grad_batches": accumulated}
        trainer = fit(learner, 3, saver, monitor, **options)
        return learner.state_dict(), monitor.state_dict(), trainer.global_step

    unbroken, resumed = run(), run(ckpt_path=tmp_path / f"step={steps}.ckpt")
    assert differences(resumed[0], unbroken[0]) == []
    assert resumed[1:] == unbroken[1:]


@pytest.mark.parametrize("how", ["max_steps", "a time limit"])
def test_a_run_that_stops_within_an_iteration_resumes_and_plays_no_episode_twice(how, tmp_path):
    def stop(trainer, *_):
        trainer.should_stop = trainer.global_step == 4

    callbacks = [mf.RegretMonitor(GAME), *[LambdaCallback(on_train_batch_end=stop)] * (how != "max_steps")]
    trainer = fit(stopped := make("own"), 3, *callbacks, max_steps=4 if how == "max_steps" else -1)
    assert (trainer.global_step, stopped.iteration) == (4, done := 2 if how == "max_steps" else 1)
    trainer.save_checkpoint(path := tmp_path / "stopped.ckpt", weights_only=False)
    fit(resumed := make("own"), 3, monitor := mf.RegretMonitor(GAME), ckpt_path=path)
    fit(stopped, 1)
    for learner in (resumed, stopped):
        assert learner.episodes_played == 3 * learner.iteration == 3 * (done + 1)
    assert len(monitor.regrets) == done + 1


@settings(max_examples=6)
@given(fit_steps=st.integers(1, 3), accumulated=st.integers(1, 3), stops=st.sets(st.integers(1, 3), min_size=1))
def test_no_chain_of_stops_between_iterations_changes_a_run(tmp_path_factory, fit_steps, accumulated, stops):
    def run(iterations, path=None):
        learner = mf.MFOML(mf.Population(GAME, 4), mf.MirrorDescent(0.1), reward=Crowding(4, 3), fit_steps=fit_steps)
        return fit(learner, -1, max_steps=iterations * fit_steps, accumulate_grad_batches=accumulated, ckpt_path=path)

    path, resumed_from = tmp_path_factory.mktemp("chain") / "run.ckpt", None
    for stop in [*sorted(stops), 4]:
        (trainer := run(stop, resumed_from)).save_checkpoint(resumed_from := path, weights_only=False)
    assert differences(trainer.lightning_module.state_dict(), run(4).lightning_module.state_dict()) == []
    assert trainer.current_epoch == trainer.lightning_module.iteration == 4


@pytest.mark.parametrize("kind", ["paper", "neural"])
def test_checkpoints_are_taken_by_the_clock(kind, tmp_path):
    saver = ModelCheckpoint(tmp_path, train_time_interval=timedelta(microseconds=1))
    fit(learner := make(kind), 2, saver, enable_checkpointing=True)
    assert torch.equal(mf.load_policy(saver.best_model_path), learner.policy)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": mf.FBS(np.float64(0.1), 0.01), "solver_steps": 2, "episodes": 7, "observe": "all", "seed": 3},
        {"solver": mf.FullSolve(50), "transition": mf.TabularTransition(history=False), "reward": mf.LinearReward()},
        {"reward": mf.MLPReward(4), "optimizer": partial(torch.optim.SGD, lr=0.1), "batch_size": 5, **SMALL},
    ],
    ids=["numbers", "estimators", "a network"],
)
def test_a_learner_loads_with_its_arguments_and_goes_on_alike(options, tmp_path):
    env = mf.Population(GAME, 10, reward_noise=0.1)
    path = saved(learner := mf.MFOML(env, **options), 2, tmp_path / "run [1].ckpt")
    loaded = mf.MFOML.load_from_checkpoint(path, env=env)
    for one in (learner, loaded):
        fit(one, 1)
    assert differences(loaded.state_dict(), learner.state_dict()) == []
    with path.open("rb") as file:
        changed = mf.MFOML.load_from_checkpoint(file, env=env, episodes=2, seed=9)
    assert (changed.episodes, changed.seed, changed.solver) == (2, 9, learner.solver)


def test_loading_a_learner_asks_for_what_is_code(tmp_path):
    class Mine(mf.FBS):
        pass

    code = {"reward": Crowding(4, 3), "solver": Mine(0.1), "episodes": lambda k: k}
    code["optimizer"] = lambda parameters: torch.optim.SGD(parameters, lr=0.1)
    env = mf.Population(GAME, 10)
    path = saved(mf.MFOML(env, fit_steps=1, **code), 1, tmp_path / "run.ckpt")
    for name in code:
        with pytest.raises(TypeError, match=f"Pass {name}="):
            mf.MFOML.load_from_checkpoint(path, env=env, **{key: x for key, x in code.items() if key != name})
    assert mf.MFOML.load_from_checkpoint(path, env=env, **code).iteration == 1


def test_a_subclass_that_builds_its_own_parts_loads(tmp_path):
    class Mine(mf.MFOML):
        def __init__(self, n_agents, episodes=20):
            super().__init__(mf.Population(GAME, n_agents), reward=Crowding(4, 3), episodes=episodes, fit_steps=1)
            self.save_hyperparameters("n_agents")

    loaded = Mine.load_from_checkpoint(saved(Mine(5, episodes=2), 1, tmp_path / "run.ckpt"))
    assert (loaded.env.n_agents, loaded.episodes, loaded.iteration) == (5, 2, 1)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    for plugins in ([], [mf.AtomicCheckpointIO()]):
        fit(learner := make("paper"), 1, plugins=plugins).save_checkpoint("~/run.ckpt", weights_only=False)
    assert torch.equal(mf.load_policy("~/run.ckpt"), learner.policy)
    assert mf.MFOML.load_from_checkpoint("~/run.ckpt", env=learner.env).iteration == 1
    mf.write_log(learner.env, "~/log.csv", learner.policy)
    with pytest.raises(FileExistsError):
        mf.write_log(learner.env, "~/log.csv", learner.policy)
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


@pytest.mark.parametrize("kind", LEARNERS)
def test_the_policy_and_the_learnt_game_load_without_the_environment(kind, tmp_path):
    path = saved(learner := make(kind), 2, tmp_path / "run.ckpt")
    game = mf.load_model(path, reward=Crowding(4, 3) if kind == "own" else None)
    assert mf.exploitability(game, mf.load_policy(path)) == mf.exploitability(learner.model.eval(), learner.policy)
    assert game.action_labels.names == ("left", "stay", "right")


def test_loading_a_users_module_asks_for_it(tmp_path):
    path = saved(make("own"), 1, tmp_path / "run.ckpt")
    with pytest.raises(TypeError, match=r"Pass reward=Crowding\("):
        mf.load_model(path)
    with pytest.raises(ValueError, match=r"appeal is \[4, 3\] there and \[2, 3\] here"):
        mf.load_model(path, reward=Crowding(2, 3))


def test_a_checkpoint_of_another_game_or_estimator_is_refused(tmp_path):
    path = saved(make("paper"), 1, tmp_path / "run.ckpt")
    with pytest.raises(ValueError, match=r"\(3, 4, 3\).*\(3, 5, 3\)"):
        fit(make("paper", mf.games.congestion(3, 5)), 2, ckpt_path=path)
    with pytest.raises(ValueError, match="the stored TabularReward does not fit this MonotoneReward"):
        fit(make("neural"), 2, ckpt_path=path)


def test_a_write_that_breaks_off_leaves_the_earlier_checkpoint(tmp_path, monkeypatch):
    trainer, path = fit(make("paper"), 1, plugins=[mf.AtomicCheckpointIO()]), tmp_path / "run.ckpt"
    trainer.save_checkpoint(path, weights_only=False)
    before = path.read_bytes()

    def break_off(_, file):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(torch, "save", break_off)
    with pytest.raises(OSError, match=r"run\.ckpt: No space left"):
        trainer.save_checkpoint(path, weights_only=False)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == {path: before}


def like_game(**changes):
    options = {"initial": GAME.initial, "action_names": GAME.action_labels.names, "state_shape": (2, 2)} | changes
    return mf.Game(GAME.reward, GAME.transition, horizon=3, n_actions=3, **options)


@pytest.mark.parametrize(
    "change",
    [
        {"initial": [0, 0, 0, 1]},
        {"action_mask": [True, True, False]},
        {"action_names": ["right", "stay", "left"]},
        {"state_shape": (4, 1)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_checkpoint_of_another_environment_is_refused(change, tmp_path):
    for one, other in ((like_game(), like_game(**change)), (like_game(**change), like_game())):
        path = saved(make("paper", one), 1, tmp_path / "run.ckpt")
        with pytest.raises(ValueError, match=f"differs from this one in {next(iter(change))}"):
            mf.MFOML.load_from_checkpoint(path, env=mf.Population(other, 10))
        with pytest.raises(ValueError, match="differs from this one"):
            fit(make("paper", other), 2, ckpt_path=path)


def test_a_start_that_differs_by_rounding_to_agents_is_the_environments(tmp_path):
    path = saved(mf.MFOML(mf.Population(GAME, 4, initial_states=[0, 1, 2, 3])), 1, tmp_path / "run.ckpt")
    loaded = mf.MFOML.load_from_checkpoint(path, env=mf.Population(GAME, 5, initial_states=[0, 0, 1, 2, 3]))
    assert loaded.model.initial.tolist() == pytest.approx([0.4, 0.2, 0.2, 0.2])


def test_one_flipped_bit_is_refused_by_every_reader(tmp_path):
    path = saved(learner := make("paper"), 1, tmp_path / "run.ckpt")
    good = learner.policy.numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(good, good[:6] + bytes([good[6] ^ 0x20]) + good[7:]))
    loaded = partial(mf.MFOML.load_from_checkpoint, env=learner.env)
    for read in (mf.load_policy, mf.load_model, loaded, lambda path: fit(make("paper"), 2, ckpt_path=path)):
        with pytest.raises(ValueError, match=r"run\.ckpt: is damaged"):
            read(path)


def test_weights_alone_are_a_small_file_with_the_whole_result(tmp_path):
    env, whole, light = mf.Population(mf.games.congestion(3, 13), 30), tmp_path / "whole.ckpt", tmp_path / "light.ckpt"
    trainer = fit(learner := mf.MFOML.model_based(env, fit_steps=2), 1)
    trainer.save_checkpoint(whole, weights_only=False)
    trainer.save_checkpoint(light, weights_only=True)
    assert light.stat().st_size < whole.stat().st_size / 5
    score = mf.exploitability(learner.model, learner.policy).item()
    assert mf.exploitability(mf.load_model(light), mf.load_policy(light)).item() == pytest.approx(score)
    with pytest.warns(UserWarning, match="leaves out what was played"):
        fit(loaded := mf.MFOML.load_from_checkpoint(light, env=env), 1)
    assert loaded.iteration == 2


def test_a_transition_that_has_found_its_successors_resumes_exactly(tmp_path):
    def learner():
        return mf.MFOML(mf.Population(GAME, 3), transition=mf.LinearTransition(sparse=True), episodes=1)

    fit(unbroken := learner(), 4)
    fit(resumed := learner(), 4, ckpt_path=saved(learner(), 2, path := tmp_path / "run.ckpt"))
    assert differences(resumed.state_dict(), unbroken.state_dict()) == []
    assert mf.load_model(path).successors.shape[-1] > 1


@pytest.mark.parametrize(
    ("name", "game", "options", "score"),
    [
        ("features", mf.games.congestion(2, 201), {"state_features": torch.arange(201.0)}, 0.515787767),
        ("plain", mf.games.congestion(3, 40, initial=[1 / 40] * 40), {}, 0.862578294),
    ],
    ids=["features", "plain"],
)
def test_a_run_that_model_based_began_in_format_2_goes_on(name, game, options, score, tmp_path):
    """`score` is the uniform policy's exploitability in the learnt game, as the release that wrote the file gave it."""
    path = tmp_path / "old.ckpt"
    path.write_bytes(lzma.decompress((Path(__file__).parents[1] / f"stored/model_based_2/{name}.ckpt.xz").read_bytes()))
    uniform, env = torch.full(game.shape, 1 / 3), mf.Population(game, 10)
    for model in (mf.load_model(path), mf.MFOML.load_from_checkpoint(path, env=env).model):
        assert mf.exploitability(model, uniform).item() == pytest.approx(score, rel=1e-6)
    for iterations in (3, 4):
        learner = mf.MFOML.model_based(env, episodes=2, fit_steps=2, **options)
        fit(learner, iterations, ckpt_path=path).save_checkpoint(path, weights_only=False)
        assert learner.iteration == iterations
        assert len(learner.fitter.store.experience) == learner.episodes_played


def test_a_run_with_a_linear_reward_goes_on_with_an_adaptive_one(tmp_path):
    env = mf.Population(mf.games.graphon_sis(2, 7), 10)
    path = saved(mf.MFOML.model_based(env, episodes=2, reward=mf.LinearReward()), 1, tmp_path / "run.ckpt")
    fit(learner := mf.MFOML.model_based(env, episodes=2, fit_steps=2), 2, ckpt_path=path)
    assert learner.model.reward.counts.sum() == 2 * 2 * 10 * 2  # iterations, episodes, agents and steps


def test_a_solver_whose_state_is_no_dataclass_is_refused():
    class Loose(mf.FBS):
        def init(self, game, policy=None):
            return dict(vars(super().init(game, policy)))

    with pytest.raises(TypeError, match=r"returned a dict\. Return an mf\.State"):
        mf.MFOML(mf.Population(GAME, 4), Loose(0.1))
