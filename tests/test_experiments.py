"""Each script runs at a tiny size, and writes the figures that can be worked out for that size."""

import importlib
import logging
import math
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import mfoml_torch as mf
from tests import reference

FOLDER = Path(__file__).parents[1] / "experiments"
EPISODES = 20
SCRIPTS = []


def script(options, *pictures, name=None):
    """Register a check of a script, by default of its own name. It gets each table as an argument, as rows."""
    return lambda check: SCRIPTS.append(
        pytest.param(name or check.__name__, check, options, pictures, id=check.__name__)
    )


def uniform(game):
    """The exploitability of a learner's first policy."""
    return reference.exploitability(game, np.full(game.shape, 1 / game.n_actions))


def read(path):
    """A table's rows. A cell that starts with a number becomes that number."""
    header, _, *rows = (line[2:-2].split(" | ") for line in path.read_text(encoding="utf-8").splitlines())
    assert {len(row) for row in rows} == {len(header)}
    assert not re.search(r"\b(nan|inf)\b", str(rows))
    number = re.compile(r"-?\d[\d.]*(e[-+]\d+)?")
    return [[float(found[0]) if (found := number.match(cell)) else cell for cell in row] for row in rows]


@script("--agents 3 --seeds 2 --iterations 2 --workers 1", "sis_regret")
def sis_regret(sis_regret):
    ((agents, regret, last),), first = sis_regret, uniform(mf.games.sis(5))
    assert agents == 3
    assert [regret, last] == pytest.approx([2 * EPISODES * first, first], rel=0.1)  # two small steps change little


@script("--agents 2 3 --seeds 2 --iterations 4 --workers 1", "regret_rate")
def regret_rate(by_episodes, by_agents):
    first, episodes = uniform(mf.games.congestion()), 1 + 8 + 27 + 64
    for row, agents in zip(by_episodes[:2], (2, 3), strict=True):  # the theorem's steps move the policy little
        assert row[1:] == pytest.approx([agents, episodes * first, first, 1], rel=0.12)
    assert by_agents[0][1] == pytest.approx(math.log(by_episodes[1][2] / by_episodes[0][2], 3 / 2), abs=0.02)
    assert len(by_episodes) == 4


@script("--games random_linear() --trials 2 --steps 2", "solver_comparison")
def solver_comparison(solvers, side_claims):
    best = {row[1].split()[0]: row[2] for row in solvers}
    assert list(best) == ["FBS", "MirrorDescent", "FictitiousPlay", "PriorDescent", "MFOMO", "default"]
    assert max(best.values()) <= uniform(mf.games.random_linear())
    assert all(0 < row[3] <= 10 for row in solvers)
    assert side_claims[0][1] == best["FBS"]


def learning(options):
    return script(f"{options} --seeds 2 --iterations 1 --workers 1", "learner_comparison", name="learners")


def assert_one_iteration(rows, game):
    """The first iteration plays the uniform policy."""
    for _, _, floor, regret, *_ in rows:
        assert [floor, regret] == pytest.approx([EPISODES * uniform(game)] * 2, abs=0.05)


@learning("--games congestion()")
def learners_on_small_games(learners):
    assert [row[1].split(",")[0] for row in learners] == ["the paper's", "model_free", "model_based"]
    assert_one_iteration(learners, mf.games.congestion())
    assert learners[0][4] == pytest.approx(100, abs=20)  # one small step changes little
    assert learners[2][4] < learners[1][4] < learners[0][4]


@learning("--set moves --games channel8 --learners model_free")
def learners_on_crowded_moves(learners):
    assert_one_iteration(learners, importlib.import_module("agent_simulators").channel_game(8))


@learning("--set random --games 30000 --learners untuned")
def learners_on_random_games(learners):
    game = importlib.import_module("game_family").member(30_000).game
    game.reward.scale = 1
    assert_one_iteration(learners, game)


@learning("--set walks --games nearby --learners untuned")
def learners_on_walks(learners):
    assert_one_iteration(learners, importlib.import_module("play_games").build("nearby")[0])


@learning("--set simulators --games distancing --learners features")
def learners_on_simulators(learners):
    ((game, learner, floor, regret, percent_left, _),) = learners
    assert (game, learner, floor) == ("`distancing`", "features", regret)
    assert 0 < percent_left < 100


@learning("--set variants --games stationary --learners untuned")
def learners_on_variants(learners):
    ((game, learner, floor, regret, *_),) = learners
    assert (game, learner) == ("`stationary`", "untuned")
    assert floor == regret > 0


@script("--games flock(1) --methods known ppo --seeds 1 --iterations 1 --agents 20 --sample 400 --workers 1")
def continuous_learner(learners):
    (_, _, known, *_), (_, _, played, *_, regret, _) = learners
    assert known < played < 110
    assert regret == 1  # only the first policy was played, which idles


@script("--simulators Channel --policies uniform --episodes 50 --seeds 1")
def gain_coverage(gain_coverage):
    ((_, _, episodes, percent_true, percent_estimated, percent_wide, *_),) = gain_coverage
    assert (episodes, percent_true) == (50, 100)
    assert abs(percent_estimated - 100) < percent_wide < 50


@script("--agents 10 --episodes 1 --steps 2", "inverse")
def inverse(inverse):
    truth, *fits = inverse
    assert truth[1:] == pytest.approx([4, 0.1, 0.8, 0, 0], abs=1e-9)
    assert len(fits) == 2
    for row in fits:
        assert row[4] == pytest.approx(np.abs(np.divide(row[1:4], truth[1:4]) - 1).max(), rel=0.06)


@script("--steps 2", "tolls")
def tolls(tolls):
    assert [*tolls[0][1:3], tolls[0][5]] == pytest.approx([-92, -83, 92 / 83], abs=1e-4)  # Braess's own figures
    for _, selfish, planned, tolled, percent, _ in tolls:
        assert selfish < tolled <= planned
        assert percent == pytest.approx(100 * (tolled - selfish) / (planned - selfish), abs=0.1)


@script("--agents 2 9 --players 2 --seeds 2 --iterations 2 --workers 1", "nash_gap")
def nash_gap(congestion, sis):
    bounds = [2 * 4 * (6 * 6 * 3) * (math.sqrt(math.pi / (2 * n)) + 1 / n) for n in (2, 9)]
    assert [row[3] for row in congestion] == pytest.approx(bounds, rel=0.005)
    assert bounds[0] > congestion[0][1] > congestion[1][1] > 0
    assert sis[0][1] == pytest.approx(2 * EPISODES * uniform(mf.games.sis(5)), rel=0.1)
    assert [congestion[0][2], congestion[1][2], sis[0][3]] == ["True"] * 3


@script("--games 2 --workers 1")
def solver_reliability(reliability):
    assert reliability[0] == ["default", 1, 1]
    assert len(reliability) == 6


@script("--games left_right", "gallery")
def gallery(gallery):
    # Half go each way, where they lose 1/2 and 1. Going left saves 1/4 of the mean.
    assert gallery[0][2:] == pytest.approx([0.25, 0], abs=1e-5)


@script("--games predator_prey --epochs 1")
def master_policies(master_policies):
    ((_, _, left, lower, _, _),) = master_policies
    assert left < 50
    assert lower == pytest.approx(left, rel=0.2)


@script("--games new_strain(12) --seeds 2 --epochs 1")
def bound_coverage(bound_coverage):
    ((_, covered, width),) = bound_coverage
    assert covered >= 1
    assert 0 < width < 0.5


@script("--sizes 2 4 --steps 2")
def linear_quadratic(all_grids, fixed_steps):
    assert [row[:3] for row in all_grids[:2] + fixed_steps[1:2]] == [[2, 17, 5], [4, 33, 9], [2, 33, 9]]
    for coarse, fine, order in (all_grids, fixed_steps):
        assert order[3:] == pytest.approx(np.log2(np.divide(coarse[3:], fine[3:])), abs=0.15)  # errors have two digits


@pytest.mark.parametrize(("name", "check", "options", "pictures"), SCRIPTS)
def test_a_script_writes_its_results(name, check, options, pictures, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "level", logging.INFO)
    monkeypatch.setattr(sys, "argv", [name, "--root", str(tmp_path), *options.split()])
    runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    folder = tmp_path / f"{name}-1"
    check(**{path.stem: read(path) for path in folder.glob("*.md")})
    assert {path.stem for path in folder.glob("*.png")} == set(pictures)
    for picture in pictures:
        assert np.ptp(imread(folder / f"{picture}.png")[..., :3], axis=-1).max() > 0.3  # empty axes have no colour
