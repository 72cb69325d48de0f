"""`mfoml solve`."""

import sys
from pathlib import Path

from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter

from mfoml_torch import plots
from mfoml_torch.cli import config, results
from mfoml_torch.solvers.solution import NotConverged, Solution
from mfoml_torch.solvers.solve import solve


def run(options: list[str]) -> None:
    """Solve a game. The best policy met is saved even when it is short of the tolerance."""
    parser = config.plain_parser("solve", "Compute a game's equilibrium.")
    config.add_game(parser, config.kind_of_game(options := config.expanded(options)))
    names = parser.add_function_arguments(solve, skip={"game", "callback"}, as_group=False, sub_configs=True)
    settings = parser.parse_args(options)
    made = parser.instantiate(settings)
    failure = None
    try:
        solution = solve(config.listed(made.game), **{name: made[name] for name in names})
    except NotConverged as error:
        solution, failure = error.solution, error

    folder = results.new_folder(settings.default_root_dir, "solve")
    results.save_config(folder, parser.dump(settings))
    rows = [(step, *record) for step, record in enumerate(solution.history)]
    results.save_table(folder / "history.csv", ["step", "exploitability", "seconds"], rows)
    results.save_solution(folder, made.game, solution)
    curve = {"exploitability": [record.exploitability for record in solution.history]}
    results.save_figure(folder / "convergence.png", plots.curves("step", range(len(rows)), curve))
    _log_to_tensorboard(folder, solution)
    print(f"Took {solution.history[-1].seconds:.3g} s.", file=sys.stderr)
    figures = {
        "converged": solution.converged,
        "steps": solution.steps,
        "exploitability": solution.exploitability,
    }
    results.report(folder, made.game, solution.policy, solution.flow, figures)
    if failure is not None:
        raise failure


def _log_to_tensorboard(folder: Path, solution: Solution) -> None:
    with SummaryWriter(str(folder)) as writer:
        for step, record in enumerate(solution.history):
            writer.add_scalar("exploitability", record.exploitability, step)
        for name in ("policy", "flow", "values"):
            writer.add_image(name, imread(folder / f"{name}.png")[..., :3], solution.steps, dataformats="HWC")
