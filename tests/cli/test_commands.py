import csv
import itertools
import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mfoml_torch as mf
from tests import reference

CONFIGS = Path(__file__).parents[2] / "configs"


def figures(output):
    return dict(line.split(": ") for line in output.splitlines() if ": " in line)


def test_games_lists_every_game():
    output = subprocess.run([sys.executable, "-m", "mfoml_torch", "games"], capture_output=True, text=True).stdout
    assert [line.split()[0] for line in output.splitlines()[1:]] == mf.games.__all__


@pytest.mark.parametrize("command", [["solve"], ["estimate", "log.csv"]])
def test_a_game_of_real_states_is_pointed_to_fit(mfoml, command):
    status, _, errors = mfoml(*command, "--game=flock", "--game.d=1")
    assert status == 1
    assert "is a ContinuousGame" in errors
    assert "`mfoml fit`" in errors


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


def test_a_config_gives_a_discount_and_a_terminal_reward_and_solve_logs_its_curve(mfoml):
    shutil.copy(CONFIGS / "commute.py", ".")
    Path("ending.py").write_text("import torch\nclass Two(torch.nn.Module):\n  def forward(self, m): return 2 * m\n")
    options = "--game.discount=0.5", "--game.terminal_reward=ending.Two"
    assert mfoml("solve", "--config", CONFIGS / "own_game.yaml", *options)[0] == 0
    stored = torch.load("runs/solve-1/policy.pt")["mfoml_torch"]
    assert stored["values"].item() == pytest.approx(-2.5 + 0.5 * 2)  # both roads take 2.5
    events = EventAccumulator("runs/solve-1").Reload()
    with Path("runs/solve-1/history.csv").open() as file:
        curve = [float(row["exploitability"]) for row in csv.DictReader(file)]
    assert [point.value for point in events.Scalars("exploitability")] == pytest.approx(curve)
    assert set(events.Tags()["images"]) == {"policy", "flow", "values"}


@pytest.mark.parametrize("command", [["solve"], ["fit", "--trainer.max_epochs=1"]])
def test_a_game_with_shocks_gets_a_row_for_each_history(mfoml, command):
    assert mfoml(*command, "--game=new_strain", "--game.horizon=3")[0] == 0
    rows = [line.split(",")[:2] for line in Path(f"runs/{command[0]}-1/policy.csv").read_text().splitlines()]
    assert [row[0] for row in rows[1::2]] == ["0", "0 0", "0 1", "0 0 0", "0 0 1", "0 1 1"]
    assert rows[0] == ["shocks", "state"]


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


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_config_reads_the_same_in_any_unicode_encoding(mfoml, encoding):
    Path("a.yaml").write_bytes("# café\r\n\r\ngame:\r\n  class_path:\tSIS\t\r\ntol: 1e-3\t#\r\n".encode(encoding))
    printed = yaml.safe_load(mfoml("solve", "-c", "a.yaml", "--print_config")[1])
    assert (printed["game"]["class_path"], printed["tol"]) == ("mfoml_torch.games.sis", 0.001)


def test_a_configs_values_arrive_as_they_are_written_and_survive_the_saved_config(mfoml):
    Path("taking.py").write_text(
        "import mfoml_torch as mf\n"
        "def game(tolls: dict, cap: float, names: list) -> mf.Game:\n"
        "    print(ascii([tolls, cap, names]))\n"
        "    return mf.games.left_right()\n"
    )
    arguments = "{tolls: {0: 1.5, b: 1e-3, c: -.inf}, cap: .inf, names: [🚲, '007', 2024-01-01, 'no']}"
    Path("a.yaml").write_text(f"game: {{class_path: taking.game, init_args: {arguments}}}", "utf-8")
    expected = ascii([{0: 1.5, "b": 0.001, "c": -math.inf}, math.inf, ["🚲", "007", "2024-01-01", "no"]])
    assert mfoml("solve", "--config=a.yaml")[1].splitlines()[0] == expected
    first, again = (mfoml("solve", "-c", x, "--print_config")[1] for x in ("a.yaml", "runs/solve-1/config.yaml"))
    assert first == again
    Path("a.json").write_text(json.dumps({"default_root_dir": "🚲"}, indent="\t"))
    assert yaml.safe_load(mfoml("solve", "-c", "a.json", "--print_config")[1])["default_root_dir"] == "🚲"


@pytest.mark.parametrize("folder", ["sub", "."], ids=["beside the config", "in the working folder"])
def test_a_section_may_stand_in_a_file_of_its_own(mfoml, folder):
    Path("sub").mkdir()
    Path("sub/a.yaml").write_text("game: g.yaml\ntrainer: t.yaml\npopulation: p.yaml\nmodel: {solver: s.yaml}")
    Path("sub/g.yaml").write_text("{class_path: sis, init_args: {horizon: 2}}")
    Path("t.yaml").write_text("max_epochs: 9")
    for name, text in {"t": "max_epochs: 1", "p": "n_agents: 3", "s": "class_path: mfoml_torch.FullSolve"}.items():
        Path(folder, f"{name}.yaml").write_text(text)
    found = yaml.safe_load(mfoml("fit", "--config=sub/a.yaml", "--print_config")[1])
    assert (found["trainer"]["max_epochs"], found["population"]["n_agents"]) == (1, 3)
    assert (found["game"]["init_args"]["horizon"], found["model"]["solver"]["class_path"]) == (
        2,
        "mfoml_torch.FullSolve",
    )


@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        ("fit", "model: {episods: 3}", "episods"),
        ("fit", "population: {n_agents: 0}", "n_agents: must be at least 1"),
        ("fit", "trainer: lost.yaml", "lost.yaml"),
        ("fit", "ckpt_path: a.yaml", "a.yaml: is damaged"),
        ("fit", "trainer: {accelerator: abacus}", "abacus"),
        ("solve", "game: {class_path: sis, init_args: {horizn: 3}}", "horizn"),
        ("solve", "game: {class_path: sis, init_args: {initial: [0.5, 0.6]}}", "initial: probabilities sum to 1.1"),
        ("solve", "game: sus", "'sus' is none of"),
        ("solve", "game: nowhere.Game", "nowhere"),
        ("solve", "tol: 1\ntol: 2", "a.yaml, line 2: the key 'tol' is repeated"),
        ("solve", "tol: [1", "a.yaml, line 2"),
        ("solve", '{"tol": 1, "tol": 2}', "the key 'tol' is repeated"),
        ("solve", "game:\n\tclass_path: sis", "a.yaml, line 2: .* no tabs"),
        ("solve", "game:\n\xa0 class_path: sis", "a.yaml, line 2: has a no-break space"),
        ("solve", "tol: 1\n# café".encode("cp1252"), "a.yaml, line 2: is not Unicode text. Save the config as UTF-8"),
        ("solve", "format_version: 99", "has format_version 99"),
    ],
)
def test_a_bad_config_gets_a_message_and_leaves_nothing(mfoml, command, text, message):
    Path("a.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    status, output, errors = mfoml(command, "--config", "a.yaml")
    assert (status, output) == (1, "")
    assert re.search(message, errors)
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("config", "options", "keys", "shape"),
    [
        ("aiyagari", ["--game.n=25"], ["state"], (50, 25)),
        ("predator_prey", ["--game.n=2", "--game.horizon=2"], ["step", "population", "state"], (2, 3, 4, 5)),
    ],
)
def test_solve_gives_results_the_games_own_axes(mfoml, monkeypatch, config, options, keys, shape):
    monkeypatch.setattr("mfoml_torch.plots.table._MAX_PANELS", 2)  # drawing is slow
    status, output, _ = mfoml("solve", "--config", CONFIGS / f"{config}.yaml", *options)
    policy, (printed, *lines) = mf.load_policy("runs/solve-1/policy.pt"), output.splitlines()
    assert (status, policy.shape, printed.split()[: len(keys) + 1]) == (0, shape, [*keys, "share"])
    with Path("runs/solve-1/policy.csv").open() as file:
        header, *rows = csv.reader(file)
    assert (header[: len(keys)], len(rows)) == (keys, policy[..., 0].numel())
    for row, line in zip(rows, lines, strict=False):
        *leading, state = row[: len(keys)]
        i, j = json.loads(f"[{state[1:-1]}]")
        assert list(map(float, row[len(keys) :])) == policy[(*map(int, leading), 2 * i + j)].tolist()
        assert " ".join(line.split()).startswith(" ".join(row[: len(keys)]))
    assert set(EventAccumulator("runs/solve-1").Reload().Tags()["images"]) == {"policy", "flow", "values"}


def test_labels_stay_text(tmp_path):
    from mfoml_torch.cli.results import save_policy, save_table

    parts = mf.games.sis(horizon=1)
    game = mf.Game(
        parts.reward, parts.transition, [1, 0], 1, 2, state_names=["=A1", "-1"], action_names=["$\\x$", "@b"]
    )
    save_policy(tmp_path, game, torch.full((1, 2, 2), 0.5), torch.full((1, 2, 2), 0.25))
    assert (tmp_path / "policy.csv").read_text().split() == ["step,state,$\\x$,'@b", "0,'=A1,0.5,0.5", "0,-1,0.5,0.5"]
    save_table(tmp_path / "metrics.csv", ["=1+1", "regret"], [("+a", -1e-9)])
    assert (tmp_path / "metrics.csv").read_text().split() == ["'=1+1,regret", "'+a,-1e-09"]


@pytest.mark.parametrize(
    ("stop", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143)], ids=["killed", "terminated"]
)
def test_a_stopped_fit_fails_and_resumes_to_the_unbroken_result(mfoml, stop, status):
    command = [sys.executable, "-m", "mfoml_torch", "fit", "--trainer.max_epochs=100000", "--trainer.logger=false"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not Path("runs/fit-1/metrics.csv").exists():
            time.sleep(0.02)
        process.send_signal(stop)
    assert process.returncode == status
    epochs = f"--trainer.max_epochs={len(Path('runs/fit-1/metrics.csv').read_text().splitlines()) + 2}"
    resumed = mfoml("fit", "--ckpt_path=runs/fit-1/last.ckpt", epochs)
    assert resumed[:2] == (0, mfoml("fit", "--config=runs/fit-1/config.yaml", epochs)[1])


def test_ctrl_c_in_a_fit_names_the_checkpoint_in_the_home_folder(mfoml, monkeypatch, tmp_path):
    def step(solver, game, state, original=mf.FBS.step):
        if next(steps) >= 2:
            raise KeyboardInterrupt
        return original(solver, game, state)

    steps, handler = itertools.count(), signal.getsignal(signal.SIGINT)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr(mf.FBS, "step", step)
    try:
        status, _, errors = mfoml("fit", "--trainer.default_root_dir=~/runs", "--trainer.logger=false")
        again = mfoml("fit", "--ckpt_path=~/runs/fit-1/last.ckpt")  # which stops before it has a checkpoint of its own
    finally:
        signal.signal(signal.SIGINT, handler)  # Lightning leaves it ignored
    assert (status, again[0]) == (130, 130)
    assert "2/50" in errors
    assert f"To resume: mfoml fit --ckpt_path {tmp_path}/home/runs/fit-1/last.ckpt" in errors
    assert "To resume: mfoml fit --ckpt_path '~/runs/fit-1/last.ckpt'" in again[2]
    assert mfoml("solve", "--default_root_dir=~/runs", "--game=left_right")[0] == 0
    assert mfoml("solve", "--config=~/runs/solve-1/config.yaml", "--print_config")[0] == 0
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


@pytest.mark.parametrize("name", ["model_based", "neural"])
def test_the_estimators_configs_run(mfoml, name):
    output = mfoml("fit", "--config", CONFIGS / f"{name}.yaml", "--trainer.max_epochs=1", "--trainer.logger=false")[1]
    assert float(figures(output)["exploitability"]) < float(figures(output)["regret"]) / 20 / 2


def test_a_url_for_the_results_is_refused(mfoml):
    status, _, error = mfoml("fit", "--trainer.max_epochs=1", "--trainer.default_root_dir=memory://bucket")
    assert (status, "is a URL" in error, os.listdir()) == (1, True, [])


@pytest.mark.filterwarnings("default:.*cannot be replaced")
def test_a_fit_goes_on_while_another_program_holds_its_metrics(mfoml, monkeypatch):
    def replace(source, target):
        if Path(target).name == "metrics.csv" and Path(target).exists():
            raise PermissionError(13, "in use")
        os.rename(source, target)

    monkeypatch.setattr(os, "replace", replace)
    assert mfoml("fit", "--trainer.max_epochs=3", "--trainer.logger=false")[0] == 0
    assert mfoml("fit", "--ckpt_path=runs/fit-1/last.ckpt")[0] == 0  # with nothing left to learn
    assert [len(Path(f"runs/fit-{n}/metrics.csv").read_text().splitlines()) for n in (1, 2)] == [2, 4]


def test_a_late_metric_gets_a_column_and_the_users_checkpoints_stay(mfoml):
    Path("late.py").write_text(
        "import lightning\n"
        "class Note(lightning.Callback):\n"
        "    def on_train_epoch_end(self, trainer, learner):\n"
        "        if trainer.current_epoch:\n"
        "            learner.log('=late', 7.0)\n"
    )
    callbacks = "--trainer.callbacks+=late.Note", "--trainer.callbacks+=ModelCheckpoint"
    assert mfoml("fit", "--game=left_right", "--trainer.max_epochs=2", *callbacks)[0] == 0
    with Path("runs/fit-1/metrics.csv").open() as file:
        assert [(row["iteration"], row["'=late"]) for row in csv.DictReader(file)] == [("1", "nan"), ("2", "7.0")]
    assert len(list(Path("runs/fit-1").rglob("*.ckpt"))) == 2
