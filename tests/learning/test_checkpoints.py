import errno

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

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
    assert torch.load(path, weights_only=True)["mfoml_torch"]["format_version"] == 1
    fit(resumed := make(kind), 5, joined := mf.RegretMonitor(GAME), ckpt_path=path)
    assert differences(resumed.state_dict(), unbroken.state_dict()) == []
    assert joined.regrets == whole.regrets


@pytest.mark.filterwarnings("ignore:Using ModelCheckpoint with manual optimization", "ignore:Checkpoint directory")
def test_a_checkpoint_taken_by_steps_resumes_exactly_too(tmp_path):
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=6, save_top_k=-1)
    fit(unbroken := make("own"), 5, saver, enable_checkpointing=True)
    fit(resumed := make("own"), 5, saver, ckpt_path=tmp_path / "step=6.ckpt", enable_checkpointing=True)
    assert differences(resumed.state_dict(), unbroken.state_dict()) == []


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
    trainer, path = fit(make("paper"), 1), tmp_path / "run.ckpt"
    trainer.save_checkpoint(path, weights_only=False)
    before = path.read_bytes()

    def break_off(_, file):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(torch, "save", break_off)
    with pytest.raises(OSError, match=r"run\.ckpt: No space left"):
        trainer.save_checkpoint(path, weights_only=False)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == {path: before}


def test_a_run_in_double_precision_resumes_exactly(tmp_path):
    fit(unbroken := make("neural"), 3, precision="64-true")
    fit(make("neural"), 2, precision="64-true").save_checkpoint(tmp_path / "two.ckpt", weights_only=False)
    fit(resumed := make("neural"), 3, precision="64-true", ckpt_path=tmp_path / "two.ckpt")
    assert differences(resumed.state_dict(), unbroken.state_dict()) == []
