import pickle

import pytest
import torch

import mfoml_torch as mf
from mfoml_torch.continuous.game import Crowd
from tests.games.small import CONTINUOUS


# One agent, with an action of 2 and noise of 1, in a crowd whose mean state is all ones and whose mean action is -1.
@pytest.mark.parametrize(
    ("game", "state", "reward", "moved", "ending"),
    [
        (mf.games.systemic_risk(1), [-1], -0.025 * (2 - 2 + 1.5), [-1 + 0.1 + 0.5 * 0.025**0.5], -2),
        (mf.games.flock(1), [3, -2], -0.1 * (2 + 2 + 9), [2.8, -1.8 + 0.3 * 0.1**0.5], -8),
        (mf.games.liquidation(), [2, 0.5], 0.05 * (-3 - 1.2 - 4.4), [2.1 + 0.1 * 0.05**0.5, 0.5], -12),
    ],
)
def test_a_step_worked_out_by_hand(game, state, reward, moved, ending):
    t, state, action = torch.tensor(0), torch.tensor([state]).float(), torch.tensor([[2.0]])
    crowd = Crowd(torch.tensor([[0.0], [2]]).expand(2, game.state_size), torch.tensor([[1.0], [-3]]))
    assert game.reward(t, state, action, crowd).item() == pytest.approx(reward)
    assert game.transition(t, state, action, crowd, torch.ones_like(state))[0].tolist() == pytest.approx(moved)
    assert game.terminal_reward(state, Crowd(crowd.states)).item() == pytest.approx(ending)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_each_is_frozen_in_float32_can_be_pickled_and_takes_first_states(name):
    game = pickle.loads(pickle.dumps(getattr(mf.games, name)()))
    assert {(x.dtype, x.requires_grad) for x in game.parameters()} == {(torch.float32, False)}
    first = [[0.5] * game.state_size]
    assert getattr(mf.games, name)(initial=first).first_states((1,), torch.Generator()).tolist() == first
    with pytest.raises(ValueError, match=rf"initial: expected first states \[M, {game.state_size}\]"):
        getattr(mf.games, name)(initial=[[0.5]])
