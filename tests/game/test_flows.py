import numpy as np
import pytest
import torch
from hypothesis import given

import mfoml_torch as mf
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.game.game import lowered
from tests import random_games, reference


@given(random_games.games())
def test_flow_and_exploitability_equal_the_slow_versions(game):
    policy = random_games.policy_for(game)
    np.testing.assert_allclose(mf.induced_flow(game, policy), reference.flow_of(game, policy), atol=1e-13)
    assert mf.exploitability(game, policy).item() == pytest.approx(reference.exploitability(game, policy), abs=1e-12)


@given(random_games.games())
def test_a_game_that_is_worked_through_in_pieces_equals_the_slow_version(game):
    policy = random_games.policy_for(game)
    with pytest.MonkeyPatch.context() as patch:
        for size in ("engine.tables.BLOCK", "game.modules._REWARD_BLOCK"):
            patch.setattr(f"mfoml_torch.{size}", 2)
        flow, score = mf.induced_flow(game, policy), mf.exploitability(game, policy)
    np.testing.assert_allclose(flow, reference.flow_of(game, policy), atol=1e-13)
    assert score.item() == pytest.approx(reference.exploitability(game, policy), abs=1e-12)


@given(random_games.games())
def test_a_batch_equals_its_members(game):
    policies = random_games.policy_for(game, batch=(2, 3))
    flows = mf.induced_flow(game, policies)
    for function, batch in ((mf.induced_flow, policies), (mf.exploitability, policies), (mf.best_response, flows)):
        torch.testing.assert_close(function(game, batch)[1, 2], function(game, batch[1, 2]))


@given(random_games.games(coupled=False, discount=1.0, terminal=False))
def test_the_best_response_gains_the_exploitability_with_allowed_actions(game):
    policy = random_games.policy_for(game)
    flow = mf.induced_flow(game, policy)
    response = mf.best_response(game, flow)
    gain = (reference.flow_of(game, response) - flow.numpy()) * game.reward(torch.arange(game.horizon), flow).numpy()
    assert gain.sum() == pytest.approx(reference.exploitability(game, policy), abs=1e-12)
    assert not response[~game.allowed].any()


@given(random_games.games())
def test_a_flow_gives_its_policy_back(game):
    flow = mf.induced_flow(game, random_games.policy_for(game))
    torch.testing.assert_close(mf.induced_flow(game, mf.policy_from_flow(flow, action_mask=game.action_mask)), flow)


def test_noise_is_not_mass():
    flow = [[[1e-13, -1e-9, 0], [0.25, 0.75, -1e-12]]]
    assert mf.policy_from_flow(flow, action_mask=[True, True, False]).tolist() == [[[0.5, 0.5, 0], [0.25, 0.75, 0]]]


@pytest.mark.parametrize("sparse", [False, True])
def test_gradients_agree_with_finite_differences(sparse):
    game = random_games.make(0, sparse=sparse, coupled=True)
    policy = random_games.policy_for(game).requires_grad_()
    assert torch.autograd.gradcheck(lambda p: mf.exploitability(game, p), policy)
    assert torch.autograd.gradcheck(lambda p: mf.policy_from_flow(mf.induced_flow(game, p)), policy)


def test_a_fixed_kernel_is_not_copied_for_steps_or_batches():
    game = mf.games.congestion()
    here = Evaluation(lowered(game)[0], random_games.policy_for(game, batch=(4,)))
    kernels = [kernel.probabilities for kernel in here.kernels]
    assert {(kernel.data_ptr(), kernel.shape) for kernel in kernels} == {(kernels[0].data_ptr(), (6, 3, 6))}


def bare_log_game():
    move = torch.eye(3)[1:].expand(3, 2, 3)
    return mf.Game.from_functions(lambda t, f: -f.sum(-1, keepdim=True).log(), lambda t, f: move, [1, 0, 0], 2, 2)


def test_an_infinite_reward_where_nobody_can_go_is_harmless():
    policy = torch.tensor([0.25, 0.75]).double().expand(2, 3, 2).clone().requires_grad_()
    value = mf.exploitability(bare_log_game(), policy)
    value.backward()
    assert value.item() == pytest.approx(0.75 * np.log(3))
    assert policy.grad.isfinite().all()


def test_an_infinite_reward_within_reach_names_its_state():
    with pytest.raises(ValueError, match=r"reward: the value at t=1, state 2, action 0 is inf\. Nobody"):
        mf.exploitability(bare_log_game(), torch.tensor([1.0, 0]).expand(2, 3, 2))


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (torch.ones(2, 2, 3) / 3, r"policy: expected shape \[..., T, S, A\] = \[2, 3, 2\], got \[2, 2, 3\]"),
        (torch.ones(2, 3, 2) / 3, "policy: probabilities at t=0, state 0 sum to 0.666667, not 1"),
        (torch.tensor([2.0, -1]).expand(2, 3, 2), "policy: the probability at t=0, state 0, action 1 is negative"),
        (torch.full((4, 2, 3, 2), torch.nan), r"policy: the value at batch entry \[0\], t=0, state 0, action 0 is nan"),
    ],
)
def test_a_bad_policy_is_refused_with_its_place(policy, message):
    with pytest.raises(ValueError, match=message):
        mf.exploitability(mf.games.left_right(), policy)


def test_a_policy_that_plays_a_forbidden_action_is_refused():
    game = random_games.make(0, masked=True)
    with pytest.raises(ValueError, match="action_mask forbids"):
        mf.induced_flow(game, torch.full(game.shape, 0.5))


def test_a_policy_is_no_flow():
    with pytest.raises(ValueError, match="flow: probabilities at t=0 sum to 3, not 1"):
        mf.best_response(mf.games.left_right(), torch.full((2, 3, 2), 0.5))
