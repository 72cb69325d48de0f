"""Logs whose agents come and go."""

import random
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mfoml_torch as mf
from mfoml_torch.data.logs.turnover import with_absences
from tests.logs.test_reading import HEADER, followed

pytestmark = pytest.mark.filterwarnings("ignore:The equilibrium lies far")
WAIT, GO, WIN = ("road", "wait", 0.0), ("road", "go", 0.0), ("goal", "collect", 10.0)
WORK, QUIT, NAP = ("job", "work", 1.0), ("job", "quit", 5.0), ("job", "nap", 2.5)
DESK, DOOR = ("desk", "stay", 1.0), ("door", "stay", 0.0)


def paths(*plans, episode=0):
    """Each plan is an agent's (state, action, reward) from step 0 on. None is absence."""
    rows = [(episode, t, agent, *step) for agent, plan in enumerate(plans) for t, step in enumerate(plan) if step]
    return pd.DataFrame(rows, columns=HEADER)


def welfare(found):
    return mf.social_welfare(found.game, found.solution.policy).item()


def mass(found, state):
    return found.solution.flow[..., found.game.state_names.index(state), :].sum(-1)


def test_agents_who_leave_at_the_goal_are_paid_once():
    log = paths(*([WAIT] * k + [GO, WIN] for k in range(3)), [WAIT] * 4)
    found = mf.estimate(log)
    assert (found.game.state_names, found.game.action_names[-1]) == (("goal", "road", "(gone)"), "(absent)")
    assert (welfare(found), found.fit["early departures"]) == (pytest.approx(10), 2)
    endless = mf.estimate(log, stationary=True, discount=0.9)
    assert endless.solution.values.tolist() == pytest.approx([10, 9, 0], abs=1e-4)


def test_an_episode_may_end_because_all_have_left():
    log = pd.concat([paths(*[[WAIT] * k + [GO, WIN]] * 3, episode=k) for k in range(3)])
    assert welfare(mf.estimate(log)) == pytest.approx(10)


def test_there_may_be_steps_at_which_nobody_is_there():
    found = mf.estimate(paths([GO, WIN], [None] * 3 + [GO, WIN]))
    assert (found.converged, mass(found, "goal").tolist()) == (True, pytest.approx([0, 0.5, 0, 0, 0.5]))


def test_quitting_is_allowed_at_once():
    toil = ("job", "work", -1.0)
    assert welfare(mf.estimate(paths(*([toil] * k + [QUIT] for k in range(3)), [toil] * 3))) == pytest.approx(5)


def test_late_agents_arrive_on_time_and_their_game_can_be_stored(tmp_path):
    found = mf.estimate(paths(*[[DESK] * 4] * 2, [None, DOOR, DOOR, DOOR], [None, None, None, DESK]))
    assert mass(found, "door").tolist() == pytest.approx([0, 0.25, 0.25, 0.25])
    assert mass(found, "(not yet)").tolist() == pytest.approx([0.5, 0.25, 0.25, 0])
    assert (found.converged, found.fit["late arrivals"], welfare(found)) == (True, 2, pytest.approx(9 / 4))
    found.save(tmp_path / "model.pt")
    game, policy = mf.load_model(tmp_path / "model.pt"), mf.load_policy(tmp_path / "model.pt")
    assert (game.state_names, mf.social_welfare(game, policy).item()) == (found.game.state_names, pytest.approx(9 / 4))


def test_those_who_come_back_are_away_for_as_long_as_they_were_seen_to_be():
    """A nap pays 2.5 and takes three steps, so it is worth it only in the last two. Who quits never returns."""
    quit = ("job", "quit", 0.0)
    log = paths([WORK] * 5, [NAP, None, None, WORK, NAP], [WORK, NAP, None, None, WORK], [quit], [WORK] * 3 + [NAP])
    found = mf.estimate(log)
    assert found.game.state_names == ("job", "(away 1 after job, nap)", "(away 2 after job, nap)", "(gone)")
    assert found.solution.values[:, 0].tolist() == pytest.approx([6.5, 5.5, 4.5, 3.5, 2.5], abs=1e-4)


def test_in_a_stationary_game_agents_come_back_but_are_not_replaced():
    naps = [NAP, None] * 3
    found = mf.estimate(paths([WORK] * 6, naps, [WORK, *naps[:-1]]), stationary=True, discount=0.5)
    assert found.solution.values.tolist() == pytest.approx([2.5 / 0.75, 1.25 / 0.75], abs=1e-4)
    with pytest.warns(UserWarning, match="does not replace those who leave"):
        found = mf.estimate(paths(*([None] * k + [GO, WIN] for k in range(4))), stationary=True, discount=0.5)
    assert not found.converged


def test_each_population_has_its_own_arrivals_and_the_share_of_its_agents():
    log = paths([DESK] * 3, [None, DOOR, DOOR], *[[None, None, DOOR]] * 4)
    found = mf.estimate(log.assign(population=np.where(log.agent < 2, "early", "late")))
    assert found.game.shares.tolist() == pytest.approx([1 / 3, 2 / 3])
    assert mass(found, "door").T.flatten().tolist() == pytest.approx([0, 0.5, 0.5, 0, 0, 1])


def test_the_added_names_are_never_the_logs_own():
    odd = ("(gone)", "(absent)", 1.0)
    game = mf.estimate(paths([odd] * 2, [odd])).game
    assert (game.state_names, game.action_names) == (("(gone)", "((gone))"), ("(absent)", "((absent))"))


@pytest.mark.parametrize("lost", ["step > 1", "step == 0", "step == 1"])
def test_steps_at_which_an_episode_was_not_recorded_add_no_states(lost):
    log = pd.concat([paths(*[[DESK] * 3] * 4, episode=episode) for episode in range(3)])
    found = mf.estimate(log.query(f"not (episode == 1 and {lost})"))
    assert (found.game.state_names, found.converged, welfare(found)) == (("desk",), True, pytest.approx(3))


@pytest.mark.parametrize("among_present", [False, True])
def test_a_crowd_is_a_share_of_all_or_of_the_present_as_the_rewards_show(among_present):
    """A quarter leave after step 0 on average. Then north pays 0.5 - 2x and south -2y, for shares x and y."""
    rng, rows = random.Random(0), []
    for episode in range(15):
        there, north = (24, 30, 36)[episode % 3], rng.uniform(0.4, 0.9)
        roads = ["north" if agent < north * there else "south" for agent in range(there)]
        rows += [(episode, 0, agent, "home", "go", 0.0) for agent in range(40)]
        for agent, road in enumerate(roads):
            crowd = roads.count(road) / (there if among_present else 40)
            rows.append((episode, 1, agent, "fork", road, 0.5 * (road == "north") - 2 * crowd))
    found = mf.estimate(pd.DataFrame(rows, columns=HEADER))
    north = found.solution.policy[1, 0, found.game.action_names.index("north")].item()
    assert (found.converged, north) == (True, pytest.approx(5 / 8 if among_present else 2 / 3, abs=0.01))
    if not among_present:
        with pytest.warns(UserWarning, match="converged=False"):
            found = mf.estimate(pd.DataFrame(rows, columns=HEADER), stationary=True, discount=0.9)
        assert "nobody meets the crowds" in found.doubts[-1]


@given(
    st.dictionaries(st.tuples(*[st.integers(0, 4)] * 2), st.integers(0, 2)), st.booleans(), st.sampled_from([1, 100])
)
def test_every_agent_is_somewhere_at_every_step(places, stationary, most_away):
    places |= {(t, 9): t % 3 for t in range(5)}
    log = pd.DataFrame([(0, *key, state, key[1] % 2, 1.0) for key, state in places.items()], columns=HEADER)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mfoml_torch.data.logs.turnover._MOST_AWAY", most_away)
        ((seen, _),) = with_absences(followed(log), stationary).experiences(np.arange(1))
    heads = seen.flow[0].sum(-1) * log.agent.nunique()
    for t in range(5):
        there = Counter(state for (step, _), state in places.items() if step == t)
        assert heads[t, :3].tolist() == pytest.approx([there[state] for state in range(3)])
    arrived = torch.zeros_like(heads).scatter_add_(1, seen.next_state[0], seen.count[0])
    assert torch.allclose(arrived[:-1], heads[1:])
