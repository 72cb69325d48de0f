import csv

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mfoml_torch as mf
from tests import reference
from tests.training import fit

GAME = mf.games.sis(horizon=3)


def learner(**options):
    return mf.MFOML(mf.Population(GAME, 4), mf.FBS(0.1), **options)


def test_a_plain_trainer_runs_without_a_warning_and_with_one_bar(tmp_path, capsys):
    state = torch.get_rng_state()
    lightning.Trainer(max_epochs=3, default_root_dir=tmp_path).fit(learner())  # warnings are errors in these tests
    output = capsys.readouterr()
    assert "3/3" in output.err
    assert "Epoch" not in output.out + output.err
    assert len(list(tmp_path.rglob("*.ckpt"))) == 1
    assert torch.equal(torch.get_rng_state(), state)


def test_regret_charges_each_episode_the_policy_in_force_from_the_environments_start():
    env, played = mf.Population(GAME, 4, initial_states=[0, 0, 0, 1]), []
    watch = LambdaCallback(on_train_epoch_start=lambda _, learner: played.append(learner.policy))
    fit(mf.MFOML(env, episodes=lambda k: 2 * k), 3, monitor := mf.RegretMonitor(GAME), watch)
    scores = [reference.exploitability(mf.games.sis(horizon=3, initial=[0.75, 0.25]), policy) for policy in played]
    assert monitor.regret == pytest.approx(2 * scores[0] + 4 * scores[1] + 6 * scores[2])


@pytest.mark.filterwarnings("ignore:Using ModelCheckpoint with manual optimization")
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
    assert all([event.step for event in events.Scalars(tag)] == [0, 1, 2, 3, 4] for tag in tags)
    assert [[image.step for image in events.Images(tag)] for tag in ("policy", "flow")] == [[0, 3, 4]] * 2
    assert b"n_agents" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    with open(f"{table.log_dir}/metrics.csv") as file:
        rows = list(csv.DictReader(file))
    assert float(rows[-1]["pairs_visited"]) == 1
    assert [float(row["regret"]) for row in rows if monitored] == pytest.approx(monitor.regrets)


def test_a_monitor_of_another_size_is_refused():
    with pytest.raises(ValueError, match=r"\(5, 2, 2\).*\(3, 2, 2\)"):
        fit(learner(), 1, mf.RegretMonitor(mf.games.sis(horizon=5)))
