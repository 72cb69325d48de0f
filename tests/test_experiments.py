"""Each script runs at a tiny size, and writes what it promises."""

import logging
import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "experiments"


@pytest.mark.parametrize(
    ("script", "options", "files"),
    [
        ("sis_regret", "--agents 3 --seeds 2 --iterations 2 --workers 1", {"sis_regret.png", "sis_regret.md"}),
        ("regret_rate", "--agents 2 3 --seeds 2 --iterations 4 --workers 1", {"regret_rate.png", "by_agents.md"}),
        ("solver_comparison", "--games random_linear() --trials 2 --steps 2", {"solver_comparison.png", "solvers.md"}),
        ("learner_comparison", "--games congestion() --seeds 2 --iterations 1 --workers 1", {"learner_comparison.png"}),
        ("learner_reliability", "--games 1 --seeds 1 --iterations 1 --workers 1", {"random_games.md"}),
        ("inverse", "--agents 10 --episodes 1 --steps 2", {"inverse.png", "inverse.md"}),
        ("tolls", "--steps 2", {"tolls.png", "tolls.md"}),
        ("nash_gap", "--agents 2 9 --players 2 --seeds 2 --iterations 2 --workers 1", {"nash_gap.png", "sis.md"}),
        ("solver_reliability", "--games 2 --workers 1", {"reliability.md"}),
    ],
)
def test_a_script_writes_its_results(script, options, files, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "level", logging.INFO)
    monkeypatch.setattr(sys, "argv", [script, "--root", str(tmp_path), *options.split()])
    runpy.run_path(str(FOLDER / f"{script}.py"), run_name="__main__")
    assert files <= {path.name for path in (tmp_path / f"{script}-1").iterdir()}
