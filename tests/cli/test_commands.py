import csv
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
import yaml

import mfoml_torch as mf
from tests import reference

CONFIGS = Path(__file__).parents[2] / "configs"


def figures(output):
    return dict(line.split(": ") for line in output.splitlines() if ": " in line)


def test_games_lists_every_game():
    output = subprocess.run([sys.executable, "-m", "mfoml_torch", "games"], capture_output=True, text=True).stdout
    assert [line.split()[0] for line in output.splitlines()[1:]] == mf.games.__all__


def test_fit_leaves_a_full_folder_and_resumes_into_a_new_one(mfoml):
    status, output, errors = mfoml("fit", "--config", CONFIGS / "sis.yaml", "--trainer.max_epochs=2")
    first = Path("runs/fit-1")
    assert (status, errors.splitlines()[-1]) == (0, f"Results are in {first}")
    names = {"config.yaml", "metrics.csv", "last.ckpt", "policy.pt", "policy.csv", "policy.png", "learning.png"}
    assert names < {path.name for path in first.iterdir()}
    score = reference.exploitability(mf.games.sis(horizon=5), mf.load_policy(first / "policy.pt"))
    assert float(figures(output)["exploitability"]) == pytest.approx(score, rel=1e-5)

    before = {path: path.read_bytes() for path in first.iterdir()}
    resumed = mfoml("fit", "--ckpt_path", first / "last.ckpt", "--trainer.max_epochs=3")[1]
    unbroken = mfoml("fit", "--config", first / "config.yaml", "--trainer.max_epochs=3")[1]
    assert resumed == unbroken != output
    assert Path("runs/fit-2/metrics.csv").read_text() == Path("runs/fit-3/metrics.csv").read_text()
    assert before == {path: path.read_bytes() for path in first.iterdir()}


def test_a_config_can_name_classes_in_the_working_folder(mfoml):
    shutil.copy(CONFIGS / "commute.py", ".")
    assert mfoml("solve", "--config", CONFIGS / "own_game.yaml")[0] == 0
    with open("runs/solve-1/policy.csv") as file:
        (row,) = csv.DictReader(file)
    assert float(row["motorway"]) == pytest.approx(0.5, abs=1e-6)  # 1 + 3x = 2 + (1 - x)
    assert mfoml("fit", "--config", CONFIGS / "own_game.yaml", "--trainer.max_epochs=1")[0] == 0


def test_an_own_environment_is_learnt_without_a_monitor(mfoml):
    Path("own_env.py").write_text(
        "import mfoml_torch as mf\n"
        "class Town(mf.Population):\n"
        "    def __init__(self, size: int):\n"
        "        super().__init__(mf.games.left_right(), size)\n"
    )
    status, output, _ = mfoml("fit", "--env={class_path: own_env.Town, init_args: {size: 3}}", "--trainer.max_epochs=1")
    assert (status, set(figures(output))) == (0, {"iterations", "episodes", "mean return"})


def test_an_unconverged_solve_fails_but_keeps_its_best_policy(mfoml):
    status, output, errors = mfoml("solve", "--config", CONFIGS / "evacuation.yaml", "--max_steps=2")
    assert (status, figures(output)["converged"]) == (1, "False")
    assert "raise max_steps" in errors
    assert mf.load_policy("runs/solve-1/policy.pt").shape == (6, 75, 6)


@pytest.mark.parametrize(
    ("options", "name", "horizon"),
    [
        ([], "congestion", 6),
        (["--game.init_args.horizon=2"], "congestion", 2),
        (["--game", "beach_bar"], "beach_bar", 3),
        (["--config", CONFIGS / "sis.yaml", "--game=beach_bar"], "beach_bar", 3),
        (["--config", CONFIGS / "sis.yaml", "--game=sis"], "sis", 5),
    ],
)
def test_a_game_never_inherits_another_games_arguments(mfoml, options, name, horizon):
    game = yaml.safe_load(mfoml("fit", *options, "--print_config")[1])["game"]
    assert (game["class_path"], game["init_args"]["horizon"]) == (f"mfoml_torch.games.{name}", horizon)


@pytest.mark.filterwarnings("default:.*Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_config_reads_the_same_in_any_encoding(mfoml, encoding):
    Path("a.yaml").write_bytes("# café\r\n\r\ngame:\r\n\tclass_path:\tSIS\r\ntol: 1e-3\r\n".encode(encoding))
    printed = yaml.safe_load(mfoml("solve", "-c", "a.yaml", "--print_config")[1])
    assert (printed["game"]["class_path"], printed["tol"]) == ("mfoml_torch.games.sis", 0.001)


@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        ("fit", "model: {episods: 3}", "episods"),
        ("fit", "population: {n_agents: 0}", "n_agents: must be at least 1"),
        ("fit", "ckpt_path: a.yaml", "a.yaml: is damaged"),
        ("fit", "trainer: {accelerator: abacus}", "abacus"),
        ("solve", "game: {class_path: sis, init_args: {horizn: 3}}", "horizn"),
        ("solve", "game: {class_path: sis, init_args: {initial: [0.5, 0.6]}}", "initial: probabilities sum to 1.1"),
        ("solve", "game: sus", "'sus' is none of"),
        ("solve", "game: nowhere.Game", "nowhere"),
        ("solve", "tol: 1\ntol: 2", "a.yaml, line 2: the key 'tol' is repeated"),
        ("solve", "tol: [1", "a.yaml, line 1"),
        ("solve", "format_version: 99", "has format_version 99"),
    ],
)
def test_a_bad_config_gets_a_message_and_leaves_nothing(mfoml, command, text, message):
    Path("a.yaml").write_text(text)
    status, output, errors = mfoml(command, "--config", "a.yaml")
    assert (status, output) == (1, "")
    assert message in errors
    assert not Path("runs").exists()


def test_labels_stay_text(tmp_path):
    from mfoml_torch.cli.results import save_policy

    parts = mf.games.sis(horizon=1)
    game = mf.Game(
        parts.reward, parts.transition, [1, 0], 1, 2, state_names=["=A1", "-1"], action_names=["$\\x$", "@b"]
    )
    save_policy(tmp_path, game, torch.full((1, 2, 2), 0.5), torch.full((1, 2, 2), 0.25))
    assert (tmp_path / "policy.csv").read_text().split() == ["step,state,$\\x$,'@b", "0,'=A1,0.5,0.5", "0,-1,0.5,0.5"]


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM], ids=["killed", "terminated"])
def test_a_stopped_fit_fails_and_resumes_to_the_unbroken_result(mfoml, stop):
    command = [sys.executable, "-m", "mfoml_torch", "fit", "--trainer.max_epochs=100000", "--trainer.logger=false"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not Path("runs/fit-1/metrics.csv").exists():
            time.sleep(0.02)
        process.send_signal(stop)
    assert process.returncode != 0
    epochs = f"--trainer.max_epochs={len(Path('runs/fit-1/metrics.csv').read_text().splitlines()) + 2}"
    resumed = mfoml("fit", "--ckpt_path=runs/fit-1/last.ckpt", epochs)
    assert resumed[:2] == (0, mfoml("fit", "--config=runs/fit-1/config.yaml", epochs)[1])


@pytest.mark.parametrize("name", ["model_based", "neural"])
def test_the_estimators_configs_run(mfoml, name):
    output = mfoml("fit", "--config", CONFIGS / f"{name}.yaml", "--trainer.max_epochs=1", "--trainer.logger=false")[1]
    assert float(figures(output)["exploitability"]) < float(figures(output)["regret"]) / 20 / 2
