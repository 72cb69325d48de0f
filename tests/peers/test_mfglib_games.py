import mfglib.alg  # noqa: F401  MFGLib's scoring cannot be imported first
import pytest
import torch
from mfglib.scoring import exploitability_score

import mfoml_torch as mf
from benchmarks.peers.mfglib_games import TWINS
from tests import random_games


@pytest.mark.parametrize("name", TWINS)
def test_mfglib_scores_a_random_policy_as_we_do(name):
    game, env = (make() for make in TWINS[name])
    policy = random_games.policy_for(game)
    expected = exploitability_score(env, policy.to(torch.float32).view(-1, *env.S, *env.A))
    assert mf.exploitability(game, policy).item() == pytest.approx(expected, rel=1e-4)
