"""`mfoml estimate`."""

import sys
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentParser

from mfoml_torch.cli import config, results
from mfoml_torch.data.choices.fit import fit_game, rows_of
from mfoml_torch.data.choices.information import KINDS
from mfoml_torch.data.choices.picture import observed_and_fitted
from mfoml_torch.data.logs.counts import read_counts
from mfoml_torch.data.logs.estimate import estimate
from mfoml_torch.engine import checks
from mfoml_torch.game.game import Game

_READING = ("columns", "encoding", "decimal", "missing_steps", "first_step", "totals")
_NEED_A_GAME = ("parameters", "temperature", "errors", "first_step", "totals")
_NEED_NO_GAME = ("stationary", "populations", "spelling")


def run(options: list[str]) -> None:
    """Fit a game to a log: a given game's parameters to its choices, or else a whole game to its rewards and moves."""
    parser = config.plain_parser("estimate", "Fit a game to a log of play, and compute its equilibrium.")
    parser.add_argument(
        "file",
        type=str,
        help="A CSV, Excel or Parquet file with the columns step, agent, state, action, reward and perhaps episode. "
        "With --game it needs state and action, and step and population if the game has several.",
    )
    parser.add_argument(
        "--columns",
        type=dict[str, list[str | int] | str | int | None] | None,
        help="Other names for those, as --columns.state=place, or --columns.state=[row,column] for several. "
        "--columns.shock=null leaves an optional one unread.",
    )
    names = parser.add_function_arguments(estimate, skip={"log", "columns"}, as_group=False)
    kind = config.kind_of_game(options := config.expanded(options, default_game=None))
    config.add_game(parser, kind, "Its parameters are fitted to the log's choices, and no rewards are needed.")
    parser.add_argument(
        "--parameters",
        type=list[str] | str | None,
        help="With --game, those to fit, as [reward.crowding,transition.p_still]. By default the trainable ones.",
    )
    parser.add_argument("--temperature", type=float, default=1.0, help="With --game, the size of the noise in choices.")
    parser.add_argument("--errors", choices=KINDS, default="scores", help="With --game, the kind of standard errors.")
    parser.add_argument("--first_step", type=int | None, help="With --game, the log's number for its first step.")
    parser.add_argument(
        "--totals", type=str | None, help="With --game, whether to drop or keep counts that are the sums of the others."
    )
    settings = parser.parse_args(options)
    given = {x for x in ("discount", *_NEED_A_GAME, *_NEED_NO_GAME) if settings[x] != parser.get_default(x)}
    if settings.game is None and (stray := given.intersection(_NEED_A_GAME)):
        raise ValueError(f"--{min(stray)}: needs --game, since it is for fitting a given game to choices.")
    if settings.game is not None and "discount" in given:
        raise ValueError("--discount: the game has its own. Use --game.discount, if the game takes one.")
    if settings.game is not None and (stray := given.intersection(_NEED_NO_GAME)):
        raise ValueError(f"--{min(stray)}: is for fitting a whole game. With --game, that game decides.")
    converged = _from_rewards(parser, settings, names) if settings.game is None else _from_choices(parser, settings)
    if not converged:
        raise SystemExit(1)


def _from_rewards(parser: ArgumentParser, settings: Any, names: list[str]) -> bool:
    found = estimate(settings.file, **{name: settings[name] for name in ("columns", *names)})
    folder, solution = _new_folder(parser, settings), found.solution
    found.save(folder / "model.pt")
    results.save_solution(folder, found.game, solution)
    figures = {"converged": solution.converged, "distance from the log's flows": round(found.distance, 3)}
    results.report(folder, found.game, solution.policy, solution.flow, found.fit | figures)
    return solution.converged


def _from_choices(parser: ArgumentParser, settings: Any) -> bool:
    game = config.listed(parser.instantiate(settings).game)
    _choose_parameters(game, settings.parameters)
    counts = read_counts(settings.file, game, **{name: settings[name] for name in _READING})
    fit = fit_game(game, counts, temperature=settings.temperature, errors=settings.errors)

    folder = _new_folder(parser, settings)
    results.save_table(folder / "estimates.csv", ("parameter", "estimate", "standard error"), rows_of(fit))
    results.save_figure(folder / "choices.png", observed_and_fitted(game, counts, fit.solution.policy))
    results.save_solution(folder, fit.game, fit.solution)
    print(f"{fit}\nchoices: {counts.sum():.15g}")
    print(f"Results are in {folder}", file=sys.stderr)
    return fit.converged


def _new_folder(parser: ArgumentParser, settings: Any) -> Path:
    folder = results.new_folder(settings.default_root_dir, "estimate")
    results.save_config(folder, parser.dump(settings))
    return folder


def _choose_parameters(game: Game, chosen: list[str] | str | None) -> None:
    own = dict(game.named_parameters())
    if own and chosen is not None:
        game.requires_grad_(False)
        for name in [chosen] if isinstance(chosen, str) else chosen:
            own[checks.one_of("--parameters", name, list(own))].requires_grad_()
    if own and not any(x.requires_grad for x in own.values()):
        raise ValueError(
            f"game: has no trainable parameter. Name those to fit with --parameters=[...], among {', '.join(own)}."
        )
