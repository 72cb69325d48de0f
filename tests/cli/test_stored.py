"""Files that released versions wrote, in a folder for each format version. They are never rewritten."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import mfoml_torch as mf
from mfoml_torch.core.storage import FORMAT_VERSION
from tests import reference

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
    "run", [run for folder in VERSIONS for run in sorted(folder.glob("*/"))], ids=lambda run: run.name
)
def test_a_stored_run_resumes_with_its_config(run, mfoml):
    shutil.copytree(run, "old")
    status, output, _ = mfoml("fit", "--ckpt_path=old/last.ckpt", "--trainer.max_epochs=3")
    assert (status, "iterations: 3" in output) == (0, True)
    assert len(Path("runs/fit-1/metrics.csv").read_text().splitlines()) == 4


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_a_stored_config_of_solve_runs(folder, mfoml):
    assert "converged: True" in mfoml("solve", "--config", folder / "solve.yaml")[1]


def test_a_file_of_a_later_format_is_refused(tmp_path):
    torch.save({"mfoml_torch": {"format_version": FORMAT_VERSION + 1}}, tmp_path / "new.pt")
    with pytest.raises(ValueError, match="Upgrade mfoml_torch"):
        mf.load_policy(tmp_path / "new.pt")
