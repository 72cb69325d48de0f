import csv

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mfoml_torch as mf
from tests import reference
from tests.training import Crowding, differences, fit

GAME = mf.games.sis(horizon=3)


def learner(**options):
    return mf.MFOML(mf.Population(GAME, 4), mf.FBS(0.1), **options)


def test_a_plain_trainer_runs_without_a_warning_and_keeps_its_settings(tmp_path):
    state, trainer = torch.get_rng_state(), lightning.Trainer(max_epochs=3, default_root_dir=tmp_path)
    before = trainer.progress_bar_callback, trainer.strategy.checkpoint_io, trainer.log_every_n_steps
    trainer.fit(learner())  # warnings are errors in these tests
    assert (trainer.progress_bar_callback, trainer.strategy.checkpoint_io, trainer.log_every_n_steps) == before
    assert len(list(tmp_path.rglob("*.ckpt"))) == 1
    assert torch.equal(torch.get_rng_state(), state)


def test_regret_charges_each_episode_the_policy_in_force_from_the_environments_start():
    env, played = mf.Population(GAME, 4, initial_states=[0, 0, 0, 1]), []
    watch = LambdaCallback(on_train_epoch_start=lambda _, learner: played.append(learner.policy))
    fit(mf.MFOML(env, episodes=lambda k: 2 * k), 3, monitor := mf.RegretMonitor(GAME), watch)
    scores = [reference.exploitability(mf.games.sis(horizon=3, initial=[0.75, 0.25]), policy) for policy in played]
    assert monitor.regret == pytest.approx(2 * scores[0] + 4 * scores[1] + 6 * scores[2])


@pytest.mark.parametrize("when", [{}, {"every_n_train_steps": 1}])
def test_a_checkpoints_exploitability_is_that_of_its_policy(tmp_path, when):
    saver = ModelCheckpoint(tmp_path, monitor="exploitability", save_top_k=-1, **when)
    fit(learner(), 4, saver, mf.RegretMonitor(GAME), enable_checkpointing=True)
    assert len(saver.best_k_models) == 4
    for path, score in saver.best_k_models.items():
        assert score.item() == pytest.approx(reference.exploitability(GAME, mf.load_policy(path)), rel=1e-6)


def test_early_stopping_and_max_steps_stop_it():
    stopped, monitor = learner(), mf.RegretMonitor(GAME)
    fit(stopped, 100, EarlyStopping("exploitability", stopping_threshold=0.2, patience=100), monitor)
    assert monitor.exploitabilities[-1] < 0.2 <= min(monitor.exploitabilities[:-1])
    fit(counted := learner(), 100, max_steps=3)
    assert counted.iteration == 3


@pytest.mark.parametrize("monitored", [False, True])
def test_every_iteration_reaches_every_logger(tmp_path, monitored):
    board, table, monitor = TensorBoardLogger(tmp_path), CSVLogger(tmp_path / "csv"), mf.RegretMonitor(GAME)
    fit(learner(), 5, *[monitor] * monitored, logger=[board, table])
    events = EventAccumulator(board.log_dir, {"images": 0}).Reload()
    tags = {"epoch", "mean_return", "pairs_visited", "flow_change"} | (
        {"exploitability", "regret"} if monitored else set()
    )
    assert set(events.Tags()["scalars"]) == tags
    assert all([event.step for event in events.Scalars(tag)] == [0, 1, 2, 3, 4] for tag in tags - {"exploitability"})
    assert [[image.step for image in events.Images(tag)] for tag in ("policy", "flow")] == [[1, 4, 5]] * 2
    assert b"n_agents" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    with open(f"{table.log_dir}/metrics.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["epoch"]]
    assert float(rows[-1]["pairs_visited"]) == 1
    assert [float(row["regret"]) for row in rows if monitored] == pytest.approx(monitor.regrets)


def test_with_gradient_steps_the_loggers_step_is_still_the_iteration(tmp_path):
    class Talkative(mf.MFOML):
        def training_step(self, batch, index):
            self.log("batch", float(index))
            self.log("mean_batch", float(index), on_step=False, on_epoch=True)
            return super().training_step(batch, index)

        def on_train_epoch_end(self):
            self.log("done", float(self.iteration))

    plain, talkative = (
        kind(mf.Population(GAME, 4), reward=Crowding(2, 2), fit_steps=3) for kind in (mf.MFOML, Talkative)
    )
    board, saver = TensorBoardLogger(tmp_path), ModelCheckpoint(tmp_path / "saved")
    trainer = fit(talkative, 2, saver, mf.RegretMonitor(GAME), logger=board, enable_checkpointing=True)
    fit(plain, 2)
    assert differences(talkative.state_dict(), plain.state_dict()) == []
    assert saver.best_model_path.endswith("epoch=1-step=6.ckpt")
    assert {"regret", "done"} <= set(trainer.logged_metrics)
    events = EventAccumulator(board.log_dir, {"images": 0}).Reload()
    for tag in events.Tags()["scalars"]:
        assert [event.step for event in events.Scalars(tag)] == (
            [0, 1, 2] if tag == "exploitability" else [1] if "fresh" in tag else [0, 1]
        )
    values = {tag: [event.value for event in events.Scalars(tag)] for tag in ("batch", "mean_batch", "done")}
    assert values == {"batch": [2, 2], "mean_batch": [1, 1], "done": [1, 2]}
    assert [image.step for image in events.Images("policy")] == [1, 2]
    for evaluate, stage in ((trainer.validate, "val/"), (trainer.test, "test/")):
        assert all(name.startswith(stage) for name in evaluate(talkative, verbose=False)[0])


def test_the_scores_at_one_step_are_those_of_one_policy(tmp_path):
    board, played = TensorBoardLogger(tmp_path), []
    watch = LambdaCallback(on_train_epoch_start=lambda _, learner: played.append(learner.policy))
    fit(learner := mf.MFOML.model_free(mf.Population(GAME, 2000)), 3, mf.RegretMonitor(GAME), watch, logger=board)
    events = EventAccumulator(board.log_dir).Reload()
    scores = dict(enumerate(reference.exploitability(GAME, policy) for policy in [*played, learner.policy]))
    assert {event.step: event.value for event in events.Scalars("exploitability")} == pytest.approx(scores)
    for event in events.Scalars("deviation_gain"):
        assert min(scores, key=lambda step: abs(scores[step] - event.value)) == event.step


def test_a_monitor_of_another_size_is_refused():
    with pytest.raises(ValueError, match=r"\(5, 2, 2\).*\(3, 2, 2\)"):
        fit(learner(), 1, mf.RegretMonitor(mf.games.sis(horizon=5)))
