import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mfoml_torch as mf
from mfoml_torch.games import dynamic_routing
from mfoml_torch.games.roads.network import Network
from mfoml_torch.games.roads.tables import Demand, Link

ROADS = [("a", "b", 2, 10, 1, 1), ("b", "c", 1, 10, 1, 2)]
TRIPS = [("a", "c", 5)]


def uniform(game):
    return game.allowed.double() / game.allowed.sum(-1, keepdim=True)


def mean_trip(game, policy=None):
    return -mf.social_welfare(game, uniform(game) if policy is None else policy).item()


def best_trip(game):
    return -(mf.solve(game, tol=1e-8).values[0] @ game.initial).item()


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


def test_max_slowdown_leaves_room_for_more_traffic():
    game = dynamic_routing(ROADS, TRIPS, max_slowdown=6)
    game.transition.vehicles.fill_(20)
    assert best_trip(game) == pytest.approx(6 + 5)


@pytest.mark.parametrize(("name", "value"), [("capacity", 2.5), ("vehicles", 20)])
def test_a_jam_past_the_bound_is_refused_after_an_assignment_or_a_stand_in(name, value):
    game = dynamic_routing(ROADS[:1], [("a", "b", 5)], horizon=8)
    message = (
        r"max_slowdown: the link a->b takes 6 at t=0, but the game has room for only 4.* max_slowdown=3, horizon=8"
    )
    with pytest.raises(ValueError, match=message):
        mf.EquilibriumLayer(game)({f"transition.{name}": torch.full_like(getattr(game.transition, name), value)})
    getattr(game.transition, name).fill_(value)
    with pytest.raises(ValueError, match=message):
        mf.solve(game)


def test_a_jam_that_outlasts_the_horizon_is_refused_with_advice_that_works():
    network = [("a", "b", 2, 10, 1, 1)], [("a", "b", 100)]
    with pytest.raises(ValueError, match=r"horizon: the link a->b takes 22 .* max_slowdown=11, horizon=22 and dt=1"):
        best_trip(dynamic_routing(*network, horizon=5, dt=1))
    assert best_trip(dynamic_routing(*network, horizon=22, dt=1, max_slowdown=11)) == pytest.approx(2 * (1 + 100 / 10))


def test_a_horizon_may_end_on_the_last_link_but_not_before_it():
    assert best_trip(dynamic_routing(ROADS, TRIPS, horizon=4)) == pytest.approx(3 + 1.25)
    with pytest.raises(ValueError, match="horizon: ends after 3 steps of 1, while vehicles still have links ahead"):
        best_trip(dynamic_routing(ROADS, TRIPS, horizon=3))


@given(st.lists(st.tuples(st.integers(1, 3), st.sampled_from([0, 1, 3])), min_size=4, max_size=4), st.integers(3, 9))
@settings(max_examples=15)
def test_a_score_that_is_not_refused_is_that_of_a_game_with_room_to_spare(roads, horizon):
    links = [(*ends, time, 10, alpha, 1) for ends, (time, alpha) in zip(["ab", "ab", "bc", "ac"], roads, strict=True)]
    tight, roomy = (dynamic_routing(links, [("a", "c", 10)], x, 1, max_slowdown=y) for x, y in ((horizon, 2), (26, 4)))
    try:
        score = mf.exploitability(tight, uniform(tight)).item()
    except ValueError as error:
        if not str(error).startswith(("horizon:", "max_slowdown:")):
            raise
    else:
        assert score == pytest.approx(mf.exploitability(roomy, uniform(roomy)).item(), abs=2e-3)


def test_a_policy_that_drives_in_circles_is_scored():
    # Half turn back at b, at t=1 and again at t=3. The quarter that is at a in the end pays for 2 more steps.
    game = dynamic_routing([("a", "b", 1, 1, 0), ("b", "a", 1, 1, 0), ("b", "c", 1, 1e3, 1e3, 4)], TRIPS, horizon=4)
    assert mf.exploitability(game, uniform(game)).item() == pytest.approx(2 / 2 + 4 / 4 + 6 / 4 - 2, abs=1e-4)


def test_the_defaults_hold_a_route_that_is_far_longer_than_the_best():
    game = dynamic_routing([("a", "c", 1, 1, 0), ("a", "b", 10, 1, 0), ("b", "c", 2, 5, 1, 1)], [("a", "c", 10)])
    assert mf.exploitability(game, uniform(game)).item() == pytest.approx((1 + 10 + 4) / 2 - 1)


def test_a_small_road_that_few_take_does_not_set_the_size():
    links = [("city", "work", 10, 5000), ("village", "work", 2, 50)]
    game = dynamic_routing(links, [("city", "work", 5000), ("village", "work", 20)])
    assert best_trip(game) == pytest.approx((5000 * 10 * 1.15 + 20 * 2 * (1 + 0.15 * 0.4**4)) / 5020)


def test_a_small_shortcut_fills_until_it_is_as_slow_as_the_motorway():
    game = dynamic_routing([("a", "b", 2, 50), ("b", "c", 2, 5000, 0), ("a", "c", 10, 5000, 0)], [("a", "c", 5000)])
    volumes = game.transition.volumes(mf.solve(game, tol=1e-7).flow)
    assert volumes[0, 0].item() == pytest.approx(50 * (3 / 0.15) ** 0.25, rel=1e-3)  # 2(1 + 0.15x⁴) = 8


def test_waves_that_never_meet_are_not_sized_as_one():
    game = dynamic_routing([("a", "b", 2, 100)], [("a", "b", 100, 4 * wave) for wave in range(30)])
    assert best_trip(game) == pytest.approx(2 * 1.15)


@pytest.mark.parametrize(
    ("links", "demands", "time"),
    [
        ([("a", "b", 2, 100, 1, 1), ("b", "c", 2, 100, 1, 1)], [("a", "c", 50)], 3 + 3),
        ([("a", "b", 2, 1, 0.25, 0), ("b", "c", 2, 100, 1, 1)], [("a", "c", 50)], 2.5 + 3),
        ([("a", "b", 2, 100, 1, 1)], [("a", "b", 50, 0.5)], 3),
    ],
    ids=["two jams", "a fixed time", "a departure"],
)
def test_the_default_step_keeps_a_platoon_together_and_one_that_splits_it_is_refused(links, demands, time):
    game = dynamic_routing(links, demands)
    assert best_trip(game) == pytest.approx(time)
    with pytest.raises(ValueError, match=rf"dt: steps of 2 change .* with dt={game.transition.dt:g},"):
        best_trip(dynamic_routing(links, demands, dt=2))


FORK = [("a", "b", 10, 100), ("a", "c", 90, 100), ("b", "c", 10, 50)]
TWINS = [("a", "b", 10, 50), ("b", "c", 10, 25), ("a", "d", 10, 50), ("d", "c", 10, 25)]


@pytest.mark.parametrize(
    ("links", "demands", "time"),
    [
        (FORK, [("a", "c", 100)], 11.5 + 34),
        (TWINS, [("a", "c", 100)], 11.5 + 34),
        ([("a", "b", 60.5, 100, 0), ("b", "c", 1, 40, 1, 4)], [("a", "c", 100)], 60.5 + 1 + 2.5**4),
        ([("a", "b", 2, 100, 1, 1)], [("a", "b", 50), ("a", "b", 50, 0.01)], (3 + 4) / 2),
    ],
    ids=["after a fork", "on two routes", "after a long link", "close departures"],
)
def test_a_step_that_splits_or_joins_platoons_is_refused_and_the_default_does_neither(links, demands, time):
    game = dynamic_routing(links, demands)
    assert best_trip(game) == pytest.approx(time)
    with pytest.raises(ValueError, match=rf"dt: steps of 1 change .* with dt={game.transition.dt:g},"):
        best_trip(dynamic_routing(links, demands, dt=1))


def test_a_platoon_that_new_constants_split_is_refused_with_advice_that_works():
    network = [("a", "b", 1, 100, 1, 1), ("b", "c", 1, 50, 1, 4)], [("a", "c", 100)]
    game, finer = dynamic_routing(*network), dynamic_routing(*network, dt=0.5)
    capacities = torch.tensor([[100, 50], [200, 50]]).double()
    with pytest.raises(ValueError, match=r"by about 41%.* dt=0.5,"):
        mf.EquilibriumLayer(game)({"transition.capacity": capacities}, batched=True)
    game.transition.capacity[0] = finer.transition.capacity[0] = 200
    with pytest.raises(ValueError, match=r"by about 41%.* dt=0.5,"):
        best_trip(game)
    assert best_trip(finer) == pytest.approx(1.5 + 17)


def test_the_platoons_are_those_of_the_initial_distribution():
    game = dynamic_routing(FORK, [("a", "c", 100)], dt=10)
    at_b = [float(name == "to c: at b") for name in game.state_names]
    assert best_trip(dynamic_routing(FORK, [("a", "c", 100)], dt=10, initial=at_b)) == pytest.approx(34)


def test_where_no_step_fits_a_divided_trip_only_the_default_is_refused():
    links = [(a, b, 10.01 if a == "a" else 10, capacity) for a, b, _, capacity in TWINS]
    links += [("c", "e", 7.3, 100), ("e", "f", 7, 30)]
    with pytest.raises(ValueError, match=r"dt: steps of 7 change"):
        mean_trip(dynamic_routing(links, [("a", "f", 100)], horizon=40))
    assert mean_trip(dynamic_routing(links, [("a", "f", 100)], horizon=40, dt=7)) > 10.01 + 10 + 7.3 + 7


def test_a_platoon_that_no_step_fits_is_refused_and_a_stream_is_not():
    links = [(k, k + 1, time, 70) for k, time in enumerate([4, 7, 5, 8, 6])]
    with pytest.raises(ValueError, match=r"dt: steps of 4 .* No step fits all their links. Spread each demand"):
        mean_trip(dynamic_routing(links, [(0, 5, 100)]))
    assert mean_trip(dynamic_routing(links, [(0, 5, 10, 4 * k) for k in range(10)])) == pytest.approx(30, rel=0.01)


def test_the_default_step_suits_the_equilibrium_of_a_divided_trip():
    # Both routes take 20.40 if 298.6 take the bridge, on which the 100 before them take 10.02.
    links = [("home", "work", 20, 500), ("home", "bridge", 5, 300), ("bridge", "work", 10, 300)]
    game = dynamic_routing(links, [("home", "work", 600), ("bridge", "work", 100, 5)])
    assert mean_trip(game, mf.solve(game, tol=1e-3).policy) == pytest.approx((600 * 20.40 + 1002) / 700, rel=5e-3)


@given(st.floats(0, 1), st.floats(0, 1))
@settings(max_examples=8)
def test_any_split_of_braess_traffic_is_scored(upper, shortcut):
    game = dynamic_routing()
    assert 3.25 <= mean_trip(game, on_braess(game, upper, shortcut)) <= 4.25 + 1e-9


def test_links_shorter_than_a_step_do_not_turn_the_route():
    links = [(*ends, time, 100, 0) for ends, time in {"ab": 0.1, "bc": 0.1, "cd": 0.1, "de": 1, "ae": 3}.items()]
    with pytest.raises(ValueError, match=r"dt: .* dt=0.1 or less"):
        best_trip(dynamic_routing(links, [("a", "e", 10)], dt=1))


def test_a_short_link_is_refused_also_where_its_rounded_time_keeps_everyone_off_it():
    game = dynamic_routing(dt=1)  # the shortcut then saves nothing
    with pytest.raises(ValueError, match=r"dt: the link B->C takes 0.25 .* dt=0.25 or less"):
        mf.exploitability(game, on_braess(game, 0.5, 0))


def test_a_short_link_that_is_unused_or_jammed_is_no_obstacle():
    links = [("a", "b", 0.5, 1, 1, 1), ("a", "x", 0.01, 1), ("x", "b", 9, 1, 0)]
    assert best_trip(dynamic_routing(links, [("a", "b", 3)], dt=1)) == pytest.approx(2)


def test_a_link_that_leads_to_no_destination_does_not_set_the_step():
    assert dynamic_routing([("c", "x", 1e-6, 1), *ROADS], TRIPS).transition.dt == 1


def test_links_of_time_0_are_passed_at_once_and_count_their_vehicles():
    connectors = [("from", "a"), ("a", "from"), ("b", "x"), ("x", "y"), ("y", "x"), ("c", "to"), ("to", "c")]
    links = [*((*ends, 0, 0) for ends in connectors), ROADS[0], ("y", *ROADS[1][1:])]
    game = dynamic_routing(links, [("from", "to", 5)], horizon=7)
    assert best_trip(game) == pytest.approx(3 + 1.25)
    volumes = game.transition.volumes(mf.induced_flow(game, uniform(game)))
    assert volumes[:, :7].sum(0).tolist() == pytest.approx([5, 0, 5, 5, 0, 5, 0])
    game.transition.time[2] = 1
    with pytest.raises(ValueError, match="links: the link b->x takes 1 at t=3, but had the time 0"):
        best_trip(game)


@pytest.mark.parametrize(("beta", "time"), [(0, 4), (0.5, 3)])
def test_a_power_below_1_has_a_time_and_a_finite_gradient(beta, time):
    game = dynamic_routing([("a", "b", 2, 20, 1, beta)], [("a", "b", 5)], max_slowdown=2).requires_grad_()
    (welfare := mf.social_welfare(game, uniform(game))).backward()
    assert welfare.item() == pytest.approx(-time)
    assert all(x.grad.isfinite().all() for x in game.transition.parameters())


TNTP = pd.DataFrame(
    {"~ Init node ": [1], "Term node": [2], "Capacity": [100], "Length": [7], "Free Flow Time (min)": [0.1]}
    | {"B": [1], "Power": [1], "Toll": [0], ";": [";"]}
)
NAMED = pd.DataFrame({"length": [7], "BETA": 1, "alpha": 1, "capacity": 100, "Time": 0.1, "target": 2, "source": 1})
ROW = [1, 2, 0.1, 100, 1, 1]


@pytest.mark.parametrize(
    "links",
    [
        TNTP,
        NAMED,
        NAMED.set_index(["source", "target"]),
        NAMED.to_dict("records"),
        NAMED.to_records(),
        list(NAMED.itertuples()),
        pd.DataFrame([ROW]),
        torch.tensor([ROW]),
        [torch.tensor(ROW)],
        np.array([ROW], np.float32),
    ],
    ids=lambda links: type(links).__name__,
)
def test_a_table_reads_the_same_in_any_form(links):
    game = dynamic_routing(links, torch.tensor([[1, 2, 50]]))
    assert (game.state_names[0], mean_trip(game)) == ("to 2: at 1", pytest.approx(0.15, abs=1e-15))


def test_the_gradient_in_the_capacities():
    game = dynamic_routing(ROADS[:1], [("a", "b", 3)])  # the trip takes 2(1 + 3/capacity)
    game.transition.capacity.requires_grad_()
    mf.social_welfare(game, uniform(game)).backward()
    assert game.transition.capacity.grad.item() == pytest.approx(6 / 10**2)


@pytest.mark.parametrize("name", ["time", "alpha"])
def test_a_link_of_one_step_has_a_gradient_only_with_room_for_a_second(name):
    tight, roomy = dynamic_routing(), dynamic_routing(max_slowdown=2)
    getattr(tight.transition, name).requires_grad_()
    with pytest.raises(mf.NoGradient, match=r"the link B->C takes one step .* max_slowdown=2"):
        mf.social_welfare(tight, mf.solve(tight, tol=1e-3).policy).backward()
    constant, policy = getattr(roomy.transition, name).requires_grad_(), on_braess(roomy, 0.7, 0.6)
    before = mean_trip(roomy, policy)
    (gradient,) = torch.autograd.grad(-mf.social_welfare(roomy, policy), constant)
    with torch.no_grad():
        constant[2] += 1e-7  # forward, as no link can take less than a step
    assert 0 != gradient[2].item() == pytest.approx((mean_trip(roomy, policy) - before) / 1e-7, rel=1e-4)


def test_a_link_of_one_step_leaves_the_gradient_in_the_capacities():
    game = dynamic_routing([("a", "b", 1, 1, 0), ("b", "c", 2, 10, 1, 1)], [("a", "c", 3)])
    game.transition.capacity.requires_grad_()
    (mf.EquilibriumLayer(game, temperature=0.1)().values[0] @ game.initial).backward()
    assert game.transition.capacity.grad.tolist() == pytest.approx([0, 6 / 10**2])


@pytest.mark.parametrize(("time", "dt"), [(0.9, 0.3), (0.3, 0.1), (2.1, 0.7), (0.07, 0.01)])
def test_rounding_does_not_take_the_gradient_from_a_time_of_whole_steps(time, dt):
    game = dynamic_routing([("a", "b", time, 1, 0)], [("a", "b", 1)], dt=dt)
    game.transition.time.requires_grad_()
    mf.social_welfare(game, uniform(game)).backward()
    assert game.transition.time.grad.item() == pytest.approx(-1)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3), st.integers(0, 3)), max_size=9))
def test_shortest_times_are_those_of_floyd_and_warshall(roads):
    roads = [x for x in roads if x[0] != x[1]] + [(0, 1, 9), (1, 2, 9), (3, 2, 9)]
    least = np.where(np.eye(4), 0, np.inf)
    for source, target, time in roads:
        least[source, target] = min(least[source, target], time)
    for via in range(4):
        least = np.minimum(least, least[:, [via]] + least[[via]])
    network = Network([Link(*x, 1, 0, 1) for x in roads], [Demand(0, 1, 1, 0), Demand(0, 2, 1, 0)])
    assert network.least.tolist() == least[list(network.nodes)][:, [1, 2]].T.tolist()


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
        ({"links": [("a", "c", -1, 1)]}, ValueError, "links, row 0, time: must be at least 0"),
        ({"links": [("a", "c", 1, 0)]}, ValueError, "capacity: must be above 0"),
        ({"links": [("a", "c", 1, float("nan"))]}, ValueError, "capacity: must be finite"),
        ({"links": [("a", None, 1, 1)]}, ValueError, "row 0 lacks a node"),
        ({"links": []}, ValueError, "at least one row"),
        ({"links": [("a", "c", 1)]}, TypeError, r"expected rows \(source, target, time, capacity, alpha=0.15"),
        ({"links": "roads.csv"}, TypeError, "expected a DataFrame or a list of rows"),
        ({"demands": [{"origin": "a", "destination": "c", "vehicles": 1, "start": 2}]}, TypeError, "departure=0"),
        ({"links": NAMED.rename(columns={"alpha": "alfa"})}, TypeError, "a column 'alfa', but none called 'alpha'"),
        ({"links": NAMED.drop(columns="Time")}, TypeError, "has no column 'time', only 'length'"),
        ({"links": NAMED.assign(time=1)}, ValueError, "both 'Time' and 'time' may be the time"),
        ({"horizon": 2}, ValueError, "needs 3 even on empty roads"),
        ({"dt": 0}, ValueError, "dt: must be above 0"),
        ({"dt": 1e-4}, ValueError, "unknowns, above the limit.*larger dt"),
        ({"demands": [("a", "c", 1e9)]}, ValueError, "above the limit.*max_slowdown"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        dynamic_routing(**{"links": ROADS, "demands": TRIPS} | arguments)
