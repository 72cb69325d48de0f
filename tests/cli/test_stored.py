"""Files that released versions wrote, in a folder for each format version. They are never rewritten."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import mfoml_torch as mf
from mfoml_torch.storage.files import FORMAT_VERSION
from tests import reference
from tests.training import fit

STORED = Path(__file__).parents[1] / "stored"
VERSIONS = [STORED / str(version) for version in range(1, FORMAT_VERSION + 1)]


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_a_stored_game_and_policy_score_as_when_they_were_written(folder):
    for name, scores in json.loads((folder / "exploitabilities.json").read_text()).items():
        game = mf.load_model(folder / name)
        policies = torch.stack([mf.load_policy(folder / name), torch.full(game.shape, 0.5)])
        assert mf.exploitability(game, policies).tolist() == pytest.approx(scores, abs=1e-9)
    assert reference.exploitability(mf.games.sis(3), mf.load_policy(folder / "policy.pt")) < 1e-8


@pytest.mark.parametrize(
    "run",
    [run for folder in VERSIONS for run in sorted(folder.glob("*/"))],
    ids=lambda run: f"{run.parent.name}-{run.name}",
)
def test_a_stored_run_resumes_with_its_config(run, mfoml):
    shutil.copytree(run, "old")
    status, output, _ = mfoml("fit", "--ckpt_path=old/last.ckpt", "--trainer.max_epochs=3", "--trainer.max_steps=-1")
    assert (status, "iterations: 3" in output) == (0, True)
    assert len(Path("runs/fit-1/metrics.csv").read_text().splitlines()) == 4
    before, after = (torch.load(f"{folder}/last.ckpt")["global_step"] for folder in ("old", "runs/fit-1"))
    assert after - before == (1 if run.name == "paper" else 5)


def test_a_stored_learner_loads_with_its_arguments_and_its_discount():
    game = mf.games.sis(3)
    game = mf.Game(game.reward, game.transition, game.initial, 3, 2, discount=0.9)
    learner = mf.MFOML.load_from_checkpoint(STORED / "2/adaptive.ckpt", env=mf.Population(game, 4))
    assert (learner.iteration, learner.episodes, type(learner.solver)) == (2, 3, mf.FullSolve)
    assert mf.load_model(STORED / "2/adaptive.ckpt").discount == 0.9
    fit(learner, 3, ckpt_path=STORED / "2/adaptive.ckpt")
    assert (learner.iteration, learner.episodes_played) == (3, 9)


def test_a_learner_of_format_1_loads_and_warns_of_the_arguments_that_it_lacks():
    path, env = STORED / "1/mixed/last.ckpt", mf.Population(mf.games.sis(3), 4)
    with pytest.warns(UserWarning, match="format 1.*Pass solver, episodes, observe"):
        learner = mf.MFOML.load_from_checkpoint(path, env=env)
    assert (learner.iteration, learner.solver) == (2, mf.FullSolve())
    assert torch.equal(learner.policy, mf.load_policy(path))


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_a_stored_config_of_solve_runs(folder, mfoml):
    assert "converged: True" in mfoml("solve", "--config", folder / "solve.yaml")[1]


def test_a_file_of_a_later_format_is_refused(tmp_path):
    torch.save({"mfoml_torch": {"format_version": FORMAT_VERSION + 1}}, tmp_path / "new.pt")
    with pytest.raises(ValueError, match="Upgrade mfoml_torch"):
        mf.load_policy(tmp_path / "new.pt")
