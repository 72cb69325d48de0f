"""A colleague's folder runs no code that the user did not name."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import mfoml_torch as mf
from mfoml_torch.cli import trust

RUN = Path(__file__).parents[1] / "stored" / "3" / "paper"
MARKING = "open('was_run', 'w').close()\n"


@pytest.mark.parametrize(
    "text",
    [
        "env: {class_path: theirs.env}",
        "env: {class_path: FBS}",
        "env.class_path: 'theirs:env'",
        "game: theirs.game",
        "game: nested.yaml",
        "game: {class_path: mfoml_torch.cli.config.Path}",
        "game: {class_path: mfoml_torch.Game, init_args: {reward: theirs.Reward}}",
        "game: {class_path: dynamic_routing, init_args: {links: [{class_path: theirs.Link}]}}",
        "game: {class_path: dynamic_routing, init_args: {links: ['{\"class\\x5fpath\": theirs.Link}']}}",
        "model: {optimizer: os.system}",
        "model.solver.class_path: theirs.Solver",
        "model: {solver: '{class_path: theirs.Solver}'}",
        "model: {solver: nested}",
        "config: nested",
        "trainer: 'file://nested'",
        "trainer: {callbacks+: [theirs.Callback]}",
        "trainer: {callbacks: {class_path: LambdaCallback, init_args: {on_fit_start: theirs.hook}}}",
        "trainer: {logger: WandbLogger}",
        "trainer: {callbacks: {class_path: ModelCheckpoint, init_args: {dirpath: 'memory://theirs'}}}",
    ],
)
def test_a_config_beside_a_checkpoint_is_refused_before_any_import(mfoml, tmp_path, text):
    shutil.copy(RUN / "last.ckpt", ".")
    sys.path.append(str(tmp_path))
    for name in ("theirs.py", "FBS.py"):
        Path(name).write_text(MARKING)
    for name in ("nested", "nested.yaml"):
        Path(name).write_text("class_path: theirs.Thing")
    Path("config.yaml").write_text(text)
    status, _, errors = mfoml("fit", "--ckpt_path=last.ckpt")
    assert (status, Path("was_run").exists()) == (1, False)
    assert errors.endswith("If you trust it, add --config config.yaml\n")


def test_a_run_never_resumes_in_the_default_game_by_accident(mfoml):
    mfoml("fit", "--game.crowding=40", "--trainer.max_epochs=1", "--trainer.logger=false")
    checkpoint = Path("runs/fit-1/last.ckpt").resolve()
    Path("link.ckpt").symlink_to(checkpoint)
    Path("copy.ckpt").write_bytes(checkpoint.read_bytes())
    Path("more.yaml").write_text("trainer: {max_epochs: 2}")
    for options in (["--ckpt_path=link.ckpt"], [f"--ckpt_path={checkpoint}", "--config=more.yaml"]):
        printed = yaml.safe_load(mfoml("fit", *options, "--print_config")[1])
        assert printed["game"]["init_args"]["crowding"] == 40
    assert "Add --config or --game" in mfoml("fit", "--ckpt_path=copy.ckpt")[2]
    assert mfoml("fit", "--ckpt", checkpoint)[0] != 0


def test_a_saved_config_with_the_usual_classes_is_harmless(mfoml):
    Path("a.yaml").write_text("""
game: {class_path: dynamic_routing, init_args: {links: [[St. Paul, a.b, 1, 1]], demands: [[St. Paul, a.b, 1]]}}
model: {solver: FullSolve, reward: MLPReward, optimizer: {class_path: torch.optim.AdamW, init_args: {lr: 1e-3}}}
trainer:
  precision: 64-true
  max_time: '00:12:00:00'
  default_root_dir: My.runs
  logger: {class_path: CSVLogger, init_args: {save_dir: ./Logs}}
  callbacks:
  - {class_path: EarlyStopping, init_args: {monitor: test/gain}}
  - {class_path: ModelCheckpoint, init_args: {filename: '{epoch}-{regret:.2f}'}}
  - {class_path: mfoml_torch.RegretMonitor, init_args: {game: mfoml_torch.games.sis}}
""")
    assert trust.foreign_part(yaml.safe_load(mfoml("fit", "-c", "a.yaml", "--print_config")[1]), Path()) is None


def test_a_stopped_run_with_own_code_names_a_command_that_resumes_it(mfoml, monkeypatch):
    def step(solver, game, state, original=mf.FBS.step):
        if next(fails, False):
            raise ValueError("stopped")
        return original(solver, game, state)

    fails = iter([False, True])
    monkeypatch.setattr(mf.FBS, "step", step)
    Path("my_game.py").write_text("import mfoml_torch as mf\ndef game() -> mf.Game: return mf.games.left_right()")
    errors = mfoml("fit", "--game=my_game.game", "--trainer.max_epochs=2", "--trainer.logger=false")[2]
    status, output, _ = mfoml(*shlex.split(errors.partition("To resume: mfoml")[2].splitlines()[0]))
    assert (status, "iterations: 2" in output) == (0, True)


@pytest.mark.parametrize(
    ("options", "searched"),
    [
        ([], False),
        (["--ckpt_path", "last.ckpt", "--trainer.max_epochs=3", "--model.optimizer=torch.optim.SGD"], False),
        (["--ckpt_path=last.ckpt", "--trainer.callbacks+=last.Callback"], True),
        (["--env", "{class_path: 'last:make'}"], True),
        (["--trainer=mine.yaml"], True),
        (["-c", "any"], True),
    ],
)
def test_the_working_folder_is_searched_only_if_the_user_names_something_in_it(mfoml, options, searched):
    for name in ("last.ckpt", "last.py", "trainer.py", "mine.yaml"):
        Path(name).touch()
    assert trust.names_own_code(options) == searched


def test_no_file_in_the_working_folder_poses_as_a_package(tmp_path):
    for name in ("jsonargparse", "omegaconf", "rich"):
        (tmp_path / f"{name}.py").write_text(MARKING)
    subprocess.run([sys.executable, "-m", "mfoml_torch", "--help"], cwd=tmp_path, check=True, capture_output=True)
    assert not (tmp_path / "was_run").exists()
