"""A game that is changed after it was built is right, or is refused."""

import os
import threading

import pytest
import torch
from torch import nn

import mfoml_torch as mf
from mfoml_torch.games.parts import FixedKernel
from tests.formulas import F64, Fn, crowding, fixed, go_there

USES = {
    "solve": mf.solve,
    "layer": lambda game: mf.EquilibriumLayer(game)(),
    "exploitability": lambda game: mf.exploitability(game, torch.ones(3, 2, 2) / 2),
    "play": lambda game: mf.play(mf.Population(game, 3), torch.ones(3, 2, 2) / 2),
}
ON_A_WRONG_AXIS = Fn(lambda m, t, flow: -2 * flow.sum(1, keepdim=True))


def two_places():
    moves = FixedKernel(torch.ones(1, dtype=F64), torch.tensor([[0], [1]]))
    return mf.Game(crowding(), moves, [0.5, 0.5], 3, 2, action_mask=torch.ones(3, 2, 2, dtype=torch.bool))


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("initial", torch.ones(1, dtype=F64), r"initial: expected shape \[S\] = \[2\], got \[1\]"),
        ("initial", torch.tensor([1, 0]), "initial: expected a floating-point"),
        ("initial", torch.ones(2, dtype=F64), "initial: probabilities sum to 2"),
        ("shares", torch.ones(2) / 2, r"initial: expected shape \[P, S\]"),
        ("n_actions", 3, "n_actions: is 3, but the game was built with 2"),
        ("horizon", 4, "action_mask: shape .* does not broadcast"),
        ("horizon", None, "horizon: .*needs"),
        ("horizon", 2.5, "horizon: expected a whole number"),
        ("discount", 0, "discount: must be above 0"),
        ("discount", nn.Parameter(torch.tensor(-0.5)), "discount: must be above 0"),
        ("action_mask", torch.tensor([1, 0]), "action_mask: expected bools"),
        ("action_mask", torch.tensor([[True], [False]]), "no action is allowed at t=0, state 1"),
        ("reward", ON_A_WRONG_AXIS, "another result in a batch"),
        ("shocks", mf.Shocks([1.0], [[1.0]]), None),
        ("transition.successors", torch.tensor([[0], [1]], dtype=torch.int32), "expected a long tensor"),
        ("transition.successors", torch.tensor([[0], [-1]]), "outside 0..1"),
        ("transition.successors", torch.zeros(5, 2, 1, dtype=torch.long), "successors: expected shape"),
    ],
)
def test_a_member_that_does_not_fit_is_refused(name, value, message, use):
    game, (*path, last) = two_places(), name.split(".")

    def changed_and_used():
        setattr(game.get_submodule("".join(path)), last, value)
        USES[use](game)

    with pytest.raises((TypeError, ValueError), match=message or "positional argument"):
        changed_and_used()


def test_a_layer_follows_members_that_are_assigned_between_its_calls():
    layer = mf.EquilibriumLayer(game := two_places())
    assert layer().flow[1, 0].sum().item() == pytest.approx(0.675)
    game.action_mask, game.discount = torch.tensor([False, True]), torch.tensor(0.5)
    assert layer().values[0, 1].item() == pytest.approx(-1 - 2 * 0.5 - 2 * 0.25)
    game.horizon, game.initial = 2, torch.tensor([0, 1], dtype=F64)
    assert layer().values[0, 1].item() == pytest.approx(-2 - 2 * 0.5)


@pytest.mark.parametrize(("wage", "unit"), [(0, 1), (1e4, 1), (1e9, 1), (0, 1e-6)])
def test_a_sum_over_a_wrong_axis_is_refused_in_any_units(wage, unit):
    reward = Fn(lambda m, t, flow: wage + unit * ON_A_WRONG_AXIS(t, flow))
    with pytest.raises(ValueError, match="another result in a batch"):
        mf.Game(reward, go_there(), [0.1, 0.9], 3, 2)


@pytest.mark.parametrize("name", ["initial", "transition"])
def test_shocks_of_another_size_are_refused(name):
    game = mf.games.new_strain()
    setattr(game.shocks, name, torch.eye(3, dtype=torch.float64) if name == "transition" else torch.ones(3) / 3)
    with pytest.raises(ValueError, match=r"shocks\.transition: expected shape \[Z, Z\]"):
        mf.solve(game)


def test_a_reward_need_not_be_finite_under_a_shock_that_cannot_have_come():
    """A crisis costs 1 / t, and there is none at t = 0."""
    levy = Fn(lambda m, t, flow, shock: -torch.where(shock == 1, 1 / t.to(flow), 0)[..., None, None])
    game = mf.Game(
        levy, Fn(lambda *_: torch.ones(1, 1, 1)), [1.0], 2, 1, shocks=mf.Shocks([1, 0], [[0.5, 0.5], [0, 1]])
    )
    assert mf.solve(game).values[0, 0].item() == -0.5


def test_rows_that_leak_are_not_blamed_on_the_axes():
    with pytest.raises(ValueError, match=r"sum to 0\.98, not 1\. If agents leave"):
        mf.Game(crowding(), fixed(0.98 * torch.eye(2)[:, None]), [1, 0], 2, 2)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_that_is_forked_during_another_threads_solve_is_refused_that_game_alone():
    game, inside, go = two_places(), threading.Event(), threading.Event()
    game.reward.register_forward_hook(lambda *_: inside.set() or (go.wait() and None))
    (thread := threading.Thread(target=mf.solve, args=(game,))).start()
    inside.wait()
    if not (pid := os.fork()):
        try:
            two_places()
            go.set()
            mf.solve(game)
        except RuntimeError as error:
            os._exit(7 * ("forked" in str(error)))
        finally:
            os._exit(1)
    go.set()
    thread.join()
    assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == 7


def test_a_layers_settings_are_checked_when_they_are_assigned():
    with pytest.raises(ValueError, match="temperature: must be at least 0"):
        mf.EquilibriumLayer(two_places()).temperature = -1
