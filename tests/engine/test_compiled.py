"""The compiled loops against their twins in torch and NumPy, and where Numba's cache cannot be written."""

import os
import subprocess
import sys
from contextlib import contextmanager

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mfoml_torch as mf
from mfoml_torch.engine import compiled
from tests import random_games


@contextmanager
def in_torch():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "suits", lambda *_: False)
        yield


def assert_twins(function, **tolerances):
    found = function()
    with in_torch():
        torch.testing.assert_close(found, function(), **tolerances or {"rtol": 1e-10, "atol": 1e-12})


@given(random_games.games(), st.sampled_from([0, 0.3]), st.booleans())
def test_flows_values_and_scores(game, temperature, single):
    game, policy = game.float() if single else game, random_games.policy_for(game)

    def results():
        flow = mf.induced_flow(game, policy)
        tables = (mf.q_values(game, flow, given, temperature=temperature) for given in (None, policy))
        return flow, mf.exploitability(game, policy), *tables

    assert_twins(results, **{"rtol": 1e-4, "atol": 1e-5} if single else {})


@pytest.mark.parametrize(
    "game",
    [mf.games.crowd_motion(4, 5, 6), mf.games.aiyagari_path(3, 7), mf.games.kuramoto(3), mf.games.aiyagari(6)],
    ids=["a grid", "shared by states", "dense", "stationary"],
)
def test_pairs_that_share_a_row(game):
    assert_twins(lambda: mf.exploitability(game, random_games.policy_for(game)))


def test_many_pairs_that_share_no_row():
    game = random_games.make(0, n_states=150, sparse=True)
    assert_twins(lambda: mf.exploitability(game, random_games.policy_for(game)))


@given(random_games.games(), st.sampled_from([mf.AcceleratedMirrorDescent(), mf.ProjectedAscent(), mf.Newton()]))
def test_steps_of_a_solver(game, solver):
    def policy():
        state = solver.init(game, random_games.policy_for(game))
        for _ in range(3):
            state = solver.step(game, state)
        return state.policy

    assert_twins(policy, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("entry", [-1, 3])
def test_a_successor_that_was_moved_out_of_range_is_refused(entry, coupled):
    game = random_games.make(0, sparse=True, coupled=coupled)
    game.transition.successors[0, 0, 0] = entry
    with pytest.raises(ValueError, match=r"outside 0\.\.2"):
        mf.q_values(game, torch.full(game.shape, 1 / 6))


def test_the_state_of_another_game_is_refused():
    solver = mf.AcceleratedMirrorDescent()
    with pytest.raises(ValueError, match="its policy has shape"):
        solver.step(random_games.make(0, n_states=4), solver.init(random_games.make(0)))


def test_numba_loads_on_first_use_and_needs_no_cache():
    """The one place where Numba may look for a cache is a notebook's, and there is no notebook."""
    program = """
import sys, torch, mfoml_torch as mf
assert "numba" not in sys.modules
assert mf.engine.checks.are_distributions(torch.eye(2))
assert "numba" in sys.modules
"""
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
