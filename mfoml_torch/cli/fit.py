"""`mfoml fit`."""

import logging
import math
import pkgutil
import shlex
import signal
import sys
import warnings
from pathlib import Path
from typing import Any, Literal

from lightning import LightningModule, Trainer, __version__
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from mfoml_torch import plots
from mfoml_torch.cli import config, results, trust
from mfoml_torch.cli.progress import RunProgressBar
from mfoml_torch.game.game import Game, is_continuous
from mfoml_torch.learning.checkpoint_io import AtomicCheckpointIO
from mfoml_torch.learning.continuous import ContinuousLearner
from mfoml_torch.learning.mfoml import MFOML
from mfoml_torch.learning.monitor import RegretMonitor
from mfoml_torch.simulation.playing import play
from mfoml_torch.simulation.simulator import Population
from mfoml_torch.storage import files

# The agents who are drawn, if a game of real states is known.
_SHOWN = 500


def run(options: list[str]) -> None:
    """Learn an equilibrium. A checkpoint resumes with the config that lies beside it, unless another names a game."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    harmless = "LeafSpec|LightningCLI's args parameter|smaller than the logging interval|fit-[0-9]+ exists and is not"
    warnings.filterwarnings("ignore", message=f".*({harmless}).*")
    checkpoint = config.value_of(options, "--ckpt_path")
    if checkpoint and not files.is_url(checkpoint):
        options = _with_its_config(files.as_path(checkpoint), options)
    try:
        _Fit(config.expanded(options)).learn()
    except MisconfigurationException as error:
        raise ValueError(f"trainer: {error}") from error


def _with_its_config(checkpoint: Path, options: list[str]) -> list[str]:
    """Return options that resume a run in its own game, and never in the default one by accident."""
    explicit = config.value_of(options, "-c", "--config")
    named = any(option.startswith(("--game", "--env")) for option in config.expanded(options, None))
    beside = (checkpoint.resolve() if checkpoint.is_symlink() else checkpoint).with_name("config.yaml")
    if not (beside.is_file() or named or explicit):
        files.read(checkpoint)  # a missing or damaged one is the first thing to tell
        raise ValueError(f"{checkpoint}: has no config.yaml beside it to tell its game. Add --config or --game.")
    if not beside.is_file() or (explicit and named):
        return options
    if foreign := trust.foreign_part(config.read(beside), beside.parent):
        if explicit:
            return options
        raise ValueError(
            f"{beside}: has {foreign}, which may run code that is not the library's. Such a config is not used just "
            f"because it lies beside a checkpoint. If you trust it, add --config {shlex.quote(str(beside))}"
        )
    print(f"Resuming with {beside}", file=sys.stderr)
    return [f"--config={beside}", *options]


def _resuming(checkpoint: str | Path, saved: Path) -> str:
    """Return the command that resumes a run, whose config is `saved`."""
    is_foreign = saved.is_file() and trust.foreign_part(config.read(saved), saved.parent)
    return shlex.join(["mfoml", "fit", *["--config", str(saved)] * bool(is_foreign), "--ckpt_path", str(checkpoint)])


def _own_environment(given: dict[str, Any]) -> Any:
    """Build an environment. The parser's own way would demand the very signatures of `Environment`."""
    if "class_path" not in given or set(given) - {"class_path", "init_args"}:
        raise ValueError(f"env: expected the keys class_path and init_args, got {', '.join(given)}.")
    try:
        make = pkgutil.resolve_name(given["class_path"])
    except AttributeError as error:
        raise ValueError(f"env.class_path: {error}.") from error
    return make(**given.get("init_args", {}))


class _Fit(LightningCLI):
    """Builds the environment before the learner, and gives the trainer a new folder and a monitor."""

    def __init__(self, options: list[str]) -> None:
        self.kind = config.kind_of_game(options)
        named = config.value_of(options, "--learner")
        self.is_listed = named == "MFOML" or (named != "ContinuousLearner" and self.kind is Game)
        self.learner_class: Any = MFOML if self.is_listed else ContinuousLearner
        super().__init__(
            self.learner_class,
            args=options,
            run=False,
            seed_everything_default=0,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            trainer_defaults={
                "max_epochs": 50 if self.is_listed else 20,
                "default_root_dir": "runs",
                "accelerator": "cpu",
                "enable_model_summary": False,
            },
            parser_kwargs={"prog": "mfoml fit", "description": "Learn from play.", "exit_on_error": False},
        )

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        parser = LightningArgumentParser(
            dump_header=[f"lightning.pytorch=={__version__}"], allow_abbrev=False, **kwargs
        )
        config.add_config(parser)
        return parser

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        config.add_version(parser)
        config.add_game(parser, self.kind)
        parser.add_method_arguments(Population, "__init__", "population", skip={"game", "n_agents"})
        parser.add_argument(
            "--population.n_agents",
            type=int if self.is_listed else int | None,
            default=20 if self.is_listed else None,
            help="N. Without it, a game of real states is solved as a known one, and nothing is played.",
        )
        parser.add_argument(
            "--env",
            type=dict | None,
            help="Your own environment, as class_path and init_args, in place of game and population.",
        )
        parser.add_argument(
            "--learner",
            type=Literal["MFOML", "ContinuousLearner"] | None,
            help="The class whose arguments are in model. By default the game decides, and an env gets MFOML.",
        )
        given = {"env" if self.is_listed else "source", "seed"}
        parser.add_class_arguments(self.learner_class, "model", skip=given, instantiate=False, sub_configs=True)
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{key}": value for key, value in self.trainer_defaults.items()})
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")

    def instantiate_classes(self) -> None:
        made = self.config_init = self.parser.instantiate(self.config)
        if made.ckpt_path is not None:
            files.read(made.ckpt_path)
        self.source = self._source(made)
        self.learner = self.learner_class(self.source, **made.model, seed=int(made.seed_everything))
        self.recorder = _Recorder()
        given = made.trainer.callbacks or []
        callbacks = [*(given if isinstance(given, list) else [given]), self.recorder]
        if self.is_listed and made.env is None and not any(isinstance(x, RegretMonitor) for x in callbacks):
            callbacks.insert(0, RegretMonitor(made.game))
        if made.trainer.enable_progress_bar is not False and not any(isinstance(x, ProgressBar) for x in callbacks):
            callbacks.append(RunProgressBar())
        self.trainer = self.instantiate_trainer(callbacks=callbacks, enable_checkpointing=True)
        if type(self.trainer.strategy.checkpoint_io) is TorchCheckpointIO:  # a plugin from the config stays
            self.trainer.strategy.checkpoint_io = AtomicCheckpointIO()

    def _source(self, made: Any) -> Any:
        """Return what the learner is given: an environment, or a known game of real states."""
        source = made.game if made.env is None else _own_environment(made.env)
        if is_continuous(source) == self.is_listed:
            has, other = ("real", "ContinuousLearner") if self.is_listed else ("no real", "MFOML")
            raise ValueError(f"{'game' if made.env is None else 'env'}: has {has} actions. Add --learner={other}.")
        if made.env is not None:
            return source
        if made.population.n_agents is not None:
            return Population(source, **made.population)
        if made.population.reward_noise or made.population.initial_states is not None:
            raise ValueError("population: needs n_agents. Without any, the game is solved as a known one.")
        return source

    def learn(self) -> None:
        """Fit, and leave the results in a new folder."""
        settings, trainer, learner = self.config.clone(), self.trainer, self.learner
        # Of several processes, only the first writes.
        root = files.as_path(trainer.default_root_dir)
        folder = results.new_folder(root, "fit") if trainer.is_global_zero else root / "unused"
        self.recorder.dirpath = str(folder)
        if settings.trainer.logger in (None, True):
            trainer.loggers = [TensorBoardLogger(folder.parent, name="", version=folder.name)]
        checkpoint, settings.ckpt_path = settings.ckpt_path, None
        if trainer.is_global_zero:
            results.save_config(folder, self.parser.dump(settings))
        try:
            trainer.fit(learner, ckpt_path=checkpoint)
        except BaseException as error:
            if latest := folder / "last.ckpt" if (folder / "last.ckpt").exists() else checkpoint:
                print(f"To resume: {_resuming(latest, folder / 'config.yaml')}", file=sys.stderr)
            if isinstance(error, SystemExit) and isinstance(error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from error  # Lightning would exit with 1, as for an error
            if isinstance(error, SIGTERMException):  # which would end the process as a success
                raise SystemExit(128 + signal.SIGTERM) from error
            raise
        if not trainer.is_global_zero:
            return
        # From the file, since a strategy that spawns its processes hands no callback back.
        stored = files.read(folder / "last.ckpt")
        history = stored["callbacks"][self.recorder.state_key]["history"]
        names = ("exploitability", "regret", "mean_return") if self.is_listed else ("deviation_gain", "mean_return")
        series = {name.replace("_", " "): history[name] for name in names if name in history}
        if series:
            axis = "episodes" if learner.episodes_played else "iteration"
            results.save_figure(folder / "learning.png", plots.curves(axis, history[axis], series))
        figures = {"iterations": learner.iteration, "episodes": learner.episodes_played}
        figures |= {name: values[-1] for name, values in reversed(series.items())}
        if self.is_listed:
            results.save_policy(folder, learner.model, learner.policy, learner.flow)
            results.report(folder, learner.model, learner.policy, learner.flow, figures)
        else:
            files.write(files.stamped(continuous=stored[files.KEY]["continuous"]), folder / "policy.pt")
            env = Population(self.source, _SHOWN) if self.source is learner.model else self.source
            results.report_play(folder, play(env, learner.policy), figures)


class _Recorder(ModelCheckpoint):
    """Lightning's `last.ckpt`, which also holds each iteration's metrics, so that a resumed run has them all.

    `metrics.csv` is a copy of those. `CSVLogger` writes in place, where a kill or a full disk cuts a file short.
    """

    def __init__(self) -> None:
        super().__init__(filename="last", save_on_train_epoch_end=True, enable_version_counter=False)
        self.history: dict[str, list[float]] = {"iteration": [], "episodes": []}

    @property
    def state_key(self) -> str:
        return "_Recorder"

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        history = self.history
        # An epoch that a limit has cut short may not have ended an iteration, or may end one for the second time.
        if learner.iteration > max(history["iteration"], default=0):
            row = {"iteration": learner.iteration, "episodes": learner.episodes_played}
            for name, values in history.items():
                values.append(row.get(name, math.nan))
        for name, value in trainer.callback_metrics.items():
            if history["iteration"] and name != "step":  # which only tells the loggers where a value belongs
                history.setdefault(name, [math.nan] * len(history["iteration"]))[-1] = value.item()
        super().on_train_epoch_end(trainer, learner)
        self._save_metrics(trainer)

    def on_fit_end(self, trainer: Trainer, learner: LightningModule) -> None:
        if not self.best_model_path:  # no step was left to take
            trainer.save_checkpoint(self.format_checkpoint_name({}), weights_only=False)
            self._save_metrics(trainer)

    def _save_metrics(self, trainer: Trainer) -> None:
        if not trainer.is_global_zero:
            return
        table = Path(str(self.dirpath), "metrics.csv")
        try:
            results.save_table(table, list(self.history), zip(*self.history.values(), strict=True))
        except PermissionError:  # on Windows, while a spreadsheet has it open
            warnings.warn(f"{table} cannot be replaced, and lags until it can. last.ckpt has all rows.", stacklevel=1)

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history |= state_dict["history"]
