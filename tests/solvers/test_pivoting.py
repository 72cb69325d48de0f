import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mfoml_torch as mf
from mfoml_torch.solvers.methods import pivoting
from mfoml_torch.solvers.methods.switching import Switching


def test_matching_pennies_is_mixed():
    """The leads are 2y − 0.5 and 0.7 − x, which vanish at x = 0.7 and y = 0.25."""
    found = pivoting.mixed_choices(np.array([-0.5, 0.7]), np.array([[0, -1.0], [2, 0]]), np.zeros(2, bool))
    np.testing.assert_allclose(found, [0.7, 0.25])


@given(st.integers(0, 2**32 - 1), st.integers(1, 6))
def test_no_choice_regrets_where_the_path_ends(seed, count):
    random = np.random.default_rng(seed)
    leads, effects, start = random.normal(size=count), random.normal(size=(count, count)), random.random(count) < 0.5
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pivoting, "_PIVOTS", 3**count)
        found = pivoting.mixed_choices(leads, effects, start)
    leads = leads + found @ effects
    assert (found * -leads).max() < 1e-8
    assert ((1 - found) * leads).max() < 1e-8


def test_switching_mixes_a_choice_whose_effect_is_not_linear():
    """Two roads cost 2x² and 1 − x, which are equal where half of the agents take the first."""

    def reward(t, flow):
        return -torch.stack([2 * flow[0, 0] ** 2, flow[0, 1]]).unsqueeze(0)

    game = mf.Game.from_functions(reward, lambda t, flow: torch.ones(1, 2, 1), [1.0], 1, 2)
    state = Switching().step(game, Switching().init(game, [[[0.9, 0.1]]]))
    np.testing.assert_allclose(state.policy.ravel(), [0.5, 0.5], atol=1e-3)
