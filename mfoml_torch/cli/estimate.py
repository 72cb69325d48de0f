"""`mfoml estimate`."""

from mfoml_torch.cli import config, results
from mfoml_torch.logs.estimate import estimate


def run(options: list[str]) -> None:
    """Fit a game to a log, and solve it."""
    parser = config.plain_parser("estimate", "Fit a game to a log of play, and compute its equilibrium.")
    parser.add_argument(
        "file", type=str, help="A CSV file with the columns episode, step, agent, state, action, reward."
    )
    parser.add_argument(
        "--columns", type=dict[str, str] | None, help="Other names for those, as --columns.state=place."
    )
    names = parser.add_function_arguments(estimate, skip={"log", "columns"}, as_group=False)
    settings = parser.parse_args(config.expanded(options, with_game=False))
    found = estimate(settings.file, **{name: settings[name] for name in ("columns", *names)})

    folder, solution = results.new_folder(settings.default_root_dir, "estimate"), found.solution
    results.save_config(folder, parser.dump(settings))
    found.save(folder / "model.pt")
    results.save_policy(folder, found.game, solution.policy, solution.flow)
    figures = {"converged": solution.converged, "distance from the log's flows": round(found.distance, 3)}
    results.report(folder, found.game, solution.policy, solution.flow, found.fit | figures)
    if not solution.converged:
        raise SystemExit(1)
