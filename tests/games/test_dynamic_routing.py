import pandas as pd
import pytest
import torch

import mfoml_torch as mf
from mfoml_torch.games import dynamic_routing

ROADS = [("a", "b", 2, 10, 1, 1), ("b", "c", 1, 10, 1, 2)]
TRIPS = [("a", "c", 5)]


def uniform(game):
    return game.allowed.double() / game.allowed.sum(-1, keepdim=True)


def mean_trip(game, policy=None):
    return -mf.social_welfare(game, uniform(game) if policy is None else policy).item()


def on_braess(game, upper, shortcut):
    """Return the policy that sends a share `upper` to B, and a share `shortcut` of those on to C."""
    policy = uniform(game)
    for node, first in (("A", upper), ("B", shortcut)):
        policy[:, game.state_names.index(f"to D: at {node}")] = torch.tensor([first, 1 - first], dtype=torch.float64)
    return policy


def test_braess_equilibrium_costs_3_75():
    game = dynamic_routing()
    solution = mf.solve(game, tol=1e-7)
    assert mean_trip(game, solution.policy) == pytest.approx(3.75, abs=1e-5)
    volumes = game.transition.volumes(solution.flow).amax(0)
    assert volumes.tolist() == pytest.approx([0.75, 0.25, 0.5, 0.25, 0.75], abs=1e-4)


@pytest.mark.parametrize(("upper", "shortcut", "cost", "gain"), [(0.75, 2 / 3, 3.75, 0), (0.5, 0, 3.5, 0.75)])
def test_braess_policies_score_as_in_openspiels_tests(upper, shortcut, cost, gain):
    game = dynamic_routing()
    policy = on_braess(game, upper, shortcut)
    assert (mean_trip(game, policy), mf.exploitability(game, policy).item()) == pytest.approx((cost, gain), abs=1e-12)


def test_without_the_shortcut_the_equilibrium_is_the_static_optimum():
    links = [("A", "B", 1, 1, 1, 1), ("A", "C", 2, 1, 0), ("B", "D", 2, 1, 0), ("C", "D", 1, 1, 1, 1)]
    game = dynamic_routing(links, [("A", "D", 1)], dt=0.5)
    assert mean_trip(game, mf.solve(game, tol=1e-7).policy) == pytest.approx(3.5, abs=1e-5)


def test_a_few_who_take_the_shortcut_ahead_of_the_crowd_beat_the_static_optimum():
    # If x go to B and y on to C, the mean is 2x² - 2x + 4 + y/4 + y² - xy, which is least at x = 15/28 and y = 1/7.
    game = dynamic_routing()
    policy = on_braess(game, 15 / 28, 0)
    policy[6] = on_braess(game, 15 / 28, 14 / 45)[6]  # 6/7 of x reach B at step 6, and y = 14/45 of those
    assert mean_trip(game, policy) == pytest.approx(3.5 - 1 / 56)


def test_a_time_is_split_between_the_two_nearest_steps():
    # The first link takes 2(1 + 5/10) = 3, and the second 1 + (5/10)² = 1.25.
    game = dynamic_routing(ROADS, TRIPS, horizon=6)
    flow = mf.induced_flow(game, uniform(game))
    assert flow[:, game.state_names.index("to c: at c")].sum(-1).tolist() == pytest.approx([0, 0, 0, 0, 0.75, 1])
    assert game.transition.times(flow)[[0, 3], [0, 1]].tolist() == pytest.approx([3, 1.25])
    assert mean_trip(game) == pytest.approx(4.25)


def test_vehicles_with_other_destinations_and_departures_share_a_link():
    # Five enter a->b at 0 and take 3. Five join them at 1, take 4, and then 1.25 on b->c. Ten had that earlier, for 2.
    game = dynamic_routing(ROADS, [("a", "b", 5), ("a", "c", 5, 1), ("b", "c", 10, 2)])
    assert mean_trip(game) == pytest.approx((5 * 3 + 5 * 5.25 + 10 * 2) / 20)


def test_a_departure_between_steps_is_split_and_waiting_at_home_is_free():
    game = dynamic_routing([("a", "b", 1, 1, 0)], [("a", "b", 1, 1.25)])
    starts = {name: mass for name, mass in zip(game.state_names, game.initial.tolist(), strict=True) if mass}
    assert starts == {"to b: leaves a in 1": 0.75, "to b: leaves a in 2": 0.25}
    assert mean_trip(game) == pytest.approx(1)


def test_parallel_links_take_equally_long_at_the_equilibrium():
    game = dynamic_routing([((0, 0), 1, 2, 1, 0), ((0, 0), 1, 1, 30, 1, 1)], [((0, 0), 1, 100)])
    assert game.transition.volumes(mf.solve(game, tol=1e-8).flow)[0].tolist() == pytest.approx([70, 30], abs=1e-3)
    assert len(set(game.state_names)) == game.n_states


def test_no_turn_leads_into_a_dead_end_or_away_from_the_destination():
    game = dynamic_routing([("a", "x", 1, 1), *ROADS, ("c", "a", 1, 1)], TRIPS)
    allowed = dict(zip(game.state_names, game.allowed[0].tolist(), strict=True))
    assert allowed.pop("to c: at a") == [False, True]
    assert all(row == [True, False] for row in allowed.values())
    assert game.transition.volumes(mf.induced_flow(game, uniform(game)))[:, [0, 3]].max() == 0


def test_whoever_is_still_under_way_pays_for_the_rest_on_empty_roads():
    assert mean_trip(dynamic_routing(ROADS, TRIPS, horizon=3)) == pytest.approx(3 + 1)


def test_max_slowdown_bounds_a_time_or_leaves_room_for_more_traffic():
    assert mean_trip(dynamic_routing(ROADS, TRIPS, max_slowdown=1)) == pytest.approx(2 + 1)
    game = dynamic_routing(ROADS, TRIPS, max_slowdown=6)
    game.transition.vehicles.fill_(20)
    assert mean_trip(game) == pytest.approx(6 + 5)


def test_the_gradient_in_the_capacities():
    game = dynamic_routing(ROADS[:1], [("a", "b", 3)])  # the trip takes 2(1 + 3/capacity)
    game.transition.capacity.requires_grad_()
    mf.social_welfare(game, uniform(game)).backward()
    assert game.transition.capacity.grad.item() == pytest.approx(6 / 10**2)


def test_data_frames_are_read_by_name_with_the_usual_defaults():
    links = pd.DataFrame({"capacity": [5.0], "time": [2], "target": [2], "source": [1]})
    demands = pd.DataFrame({"vehicles": [10, 0], "origin": [1, 2], "destination": [2, 1]})
    assert mean_trip(dynamic_routing(links, demands)) == pytest.approx(2 * (1 + 0.15 * 2**4))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"demands": [("a", "z", 1)]}, ValueError, "row 0 has the node 'z', which is on no link"),
        ({"demands": [*TRIPS, ("c", "a", 1)]}, ValueError, "row 1 has no route from 'c' to 'a'"),
        ({"demands": [("a", "c", -1)]}, ValueError, "demands, row 0, vehicles: must be at least 0"),
        ({"demands": [("a", "c", 1, -1)]}, ValueError, "departure: must be at least 0"),
        ({"demands": [("a", "c", 0)]}, ValueError, "have no vehicles"),
        ({"demands": None}, ValueError, "demands: are needed"),
        ({"links": [("a", "c", 0, 1)]}, ValueError, "links, row 0, time: must be above 0"),
        ({"links": [("a", "c", 1, -2)]}, ValueError, "capacity: must be above 0"),
        ({"links": [("a", "c", 1, float("nan"))]}, ValueError, "capacity: must be finite"),
        ({"links": [("a", None, 1, 1)]}, ValueError, "row 0 lacks a node"),
        ({"links": []}, ValueError, "at least one row"),
        ({"links": [("a", "c", 1)]}, TypeError, r"expected rows \(source, target, time, capacity, alpha=0.15"),
        ({"links": "roads.csv"}, TypeError, "expected a DataFrame or a list of rows"),
        ({"demands": [{"origin": "a", "destination": "c", "vehicles": 1, "start": 2}]}, TypeError, "departure=0"),
        ({"horizon": 2}, ValueError, "needs 3 even on empty roads"),
        ({"dt": 0}, ValueError, "dt: must be above 0"),
        ({"dt": 1e-4}, ValueError, "unknowns, above the limit.*larger dt"),
        ({"demands": [("a", "c", 1e9)]}, ValueError, "above the limit.*max_slowdown"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        dynamic_routing(**{"links": ROADS, "demands": TRIPS} | arguments)
