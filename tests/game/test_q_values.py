import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import mfoml_torch as mf
from tests import random_games, reference
from tests.formulas import F64, Fn, one_state


@given(random_games.games(horizon=3), st.sampled_from([0.0, 0.5]), st.booleans())
def test_they_obey_bellmans_equation(game, temperature, follows):
    flow, policy = mf.induced_flow(game, random_games.policy_for(game, 1)), random_games.policy_for(game, 2)
    q = mf.q_values(game, flow, policy if follows else None, temperature=temperature).numpy()
    assert (np.isneginf(q) == ~game.allowed.numpy()).all()
    for t in (0, 1):
        later, chances = q[t + 1], policy[t + 1].numpy()
        values = temperature * special.logsumexp(later / temperature, -1) if temperature else later.max(-1)
        if follows:
            values = (chances * np.where(chances > 0, later, 0) + temperature * special.entr(chances)).sum(-1)
        rewards, kernel = reference.tables(game, t, flow[t])
        allowed = game.allowed[t].numpy()
        assert q[t][allowed] == pytest.approx((rewards + game.discount * kernel @ values)[allowed])


def test_in_a_stationary_game_they_are_a_geometric_sum_with_its_gradient():
    game = one_state(Fn(lambda m, t, f: m.pay - f, pay=[2, 1]), 2, horizon=None, discount=0.9)
    flows = torch.tensor([[[0.5, 0.5]], [[0.25, 0.75]]], dtype=F64, requires_grad=True)
    q = mf.q_values(game, flows)
    assert q.flatten().tolist() == pytest.approx([15, 14, 17.5, 16])
    assert mf.q_values(game, flows[0], [[0, 1]]).flatten().tolist() == pytest.approx([6, 5])
    q[0, 0, 1].backward()
    assert [*game.reward.pay.grad.tolist(), *flows.grad[0, 0].tolist()] == pytest.approx([9, 1, -9, -1])


def test_batches_of_flows_and_of_policies_broadcast_with_populations():
    game = mf.games.predator_prey(2, 2)
    policies = torch.rand(3, *game.shape, generator=torch.Generator().manual_seed(0), dtype=F64).softmax(-1)
    flows = mf.induced_flow(game, policies[:2])
    q = mf.q_values(game, flows[:, None], policies)
    torch.testing.assert_close(q[1, 2], mf.q_values(game, flows[1], policies[2]))
    with pytest.raises(ValueError, match=r"policy: its batch \[3\] does not broadcast"):
        mf.q_values(game, flows, policies)
