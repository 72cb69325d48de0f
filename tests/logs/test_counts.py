from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mfoml_torch as mf


def game(horizon=1, n_states=3, n_actions=2, **options):
    def reward(t, flow):
        return torch.zeros_like(flow)

    def transition(t, flow):
        return torch.full((n_states, n_actions, n_states), 1 / n_states)

    return mf.Game.from_functions(reward, transition, [1 / n_states] * n_states, horizon, n_actions, **options)


NAMED = game(3, state_names=["01", "02", "04"], action_names=["keep", "replace"], action_mask=[[1, 1], [1, 1], [0, 1]])


def cells(counts):
    return {tuple(index): counts[tuple(index)].item() for index in counts.nonzero().tolist()}


def counted(of, columns=None, options=(), **log):
    return cells(mf.read_counts(pd.DataFrame(log), of, columns=columns, **dict(options)))


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1), st.integers(0, 1), st.integers(1, 2**40))))
def test_rows_add_up_by_name_and_by_index(rows):
    rows, true = [(0, 0, 0, 1), *rows], Counter()
    for *cell, count in rows:
        true[tuple(cell)] += count
    log = pd.DataFrame(rows, columns=["step", "state", "action", "count"]).assign(note=None, episode=None)
    counts = mf.read_counts(log.assign(state=log.state.map(["01", "02"].__getitem__)), NAMED, totals="keep")
    assert (counts.shape, counts.dtype, cells(counts)) == (NAMED.shape, torch.float64, true)
    assert cells(mf.read_counts(log.drop(columns="count"), game(3))) == Counter(row[:3] for row in rows)


def test_a_written_log_is_counted_in_the_games_own_order(tmp_path):
    played = mf.games.congestion(3, 4)
    mf.write_log(mf.Population(played, 10), tmp_path / "log.csv", torch.tensor([0.25, 0, 0.75]).expand(played.shape))
    counts = mf.read_counts(tmp_path / "log.csv", played)
    rights = (pd.read_csv(tmp_path / "log.csv").action == played.action_labels[2]).sum()
    assert counts.sum((0, 1)).tolist() == [30 - rights, 0, rights]


def test_labels_are_names_numbers_coordinates_or_truth_values():
    assert counted(game(state_names=["3", "1.0", "2"]), state=["1", "3.0"], action=[True, False]) == {
        (0, 1, 1): 1,
        (0, 0, 0): 1,
    }
    grid = game(n_states=6, state_shape=(2, 3))
    for log in ({"state": [5]}, {"state": ["(1, 2)"]}, {"state": [[1, 2]]}):
        assert counted(grid, action=0, **log) == {(0, 5, 0): 1}
    assert counted(grid, {"state": ["x", "y"], "agent": "unused"}, x=[1], y=["2.0"], action=0) == {(0, 5, 0): 1}


def test_steps_are_indices_or_all_of_one_to_the_horizon_or_dates():
    def steps(**log):
        return [step for step, *_ in counted(game(3), state=0, action=0, **log)]

    assert [steps(step=[2]), steps(step=[0, 2]), steps(step=[1, 3])] == [[2], [0, 2], [0, 2]]
    assert steps(date=["2024-01-01", "2023-12-31"]) == [0, 1]
    assert steps(date=["2024-01-01", "2024-01-02", "2024-02-01", "2024-02-02"], episode=[1, 1, 2, 2]) == [0, 1]
    with pytest.raises(ValueError, match=r"from 1 to 2.*first_step=1.*first_step=0"):
        steps(step=[1, 2])
    assert [steps(step=[1, 2], options={"first_step": first}) for first in (0, 1)] == [[1, 2], [0, 1]]
    assert steps(step=[2014, 2015], options={"first_step": 2013}) == [1, 2]
    assert steps(step=[0, 10, 20], options={"missing_steps": "skip"}) == [0, 1, 2]
    with pytest.raises(ValueError, match="row 3: the step '2003' comes after 3 other dates"):
        steps(step=range(2000, 2004))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("0,02,keep,-1", "line 4: the count -1 is negative"),
        ("0,02,keep,", "line 4: the count is empty"),
        ("0,02,keep,n/a", "line 4: the count 'n/a' is no finite number"),
        ("2,04,keep,3", "line 4: the action 'keep' is forbidden .* at step '2', state '04'"),
        ("0,96,keep,3", "line 4: the state '96' is not among the game's, '01', '02', '04'"),
        ("0,2,keep,3", "line 4: the state '2' .* The game has '02', which is not '2'"),
        ("0,02,1,3", "line 4: the action '1' is not among"),
        ("3,02,keep,3", "line 4: the step '3' is not among the game's, 0 to 2"),
        ("-1,02,keep,3", "line 4: the step '-1' is no whole number"),
    ],
)
def test_a_row_that_the_game_cannot_hold_is_named_with_its_line(row, message, tmp_path):
    (path := tmp_path / "log.csv").write_text(f"step,state,action,count\n0,04,keep,0\n\n{row}\n0,01,replace,5\n")
    with pytest.raises(ValueError, match=message):
        mf.read_counts(path, NAMED)


@pytest.mark.parametrize(
    ("names", "states"),
    [
        (None, [3]),
        (None, [-1]),
        (None, [0.5]),
        (None, ["01"]),
        ("123", [0, 1]),
        (["01", "02", "04"], [1]),
        ("aab", "a"),
    ],
)
def test_a_label_is_never_taken_for_another_state(names, states):
    with pytest.raises(ValueError, match=r"row 0: the state .* is not among"):
        counted(game(state_names=names and list(names)), state=list(states), action=0)


@pytest.mark.parametrize(
    ("dates", "counts"),
    [
        (["2024-01-04", "2024-01-05", "2024-01-08"], [1, 1, 0, 0, 1]),
        (["2024-01-01", "2024-01-03", "2024-01-05"], [1, 0, 1, 0, 1]),
        ([2011, 2013, 2015], [1, 0, 1, 0, 1]),
        (["08:00", "10:00", "12:00"], [1, 0, 1, 0, 1]),
    ],
    ids=str,
)
def test_regular_gaps_are_skipped_only_if_the_game_has_no_room_for_them(dates, counts):
    log = pd.DataFrame({"date": dates, "state": 0, "action": 0})
    assert mf.read_counts(log, game(3)).sum((1, 2)).tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="some may be missing"):
        mf.read_counts(log, game(5))
    assert mf.read_counts(log, game(5), missing_steps="empty").sum((1, 2)).tolist() == counts


@pytest.mark.parametrize("period", ["D", "W", "MS", "ME", "QS", "QE", "YS", "h"])
def test_a_short_log_of_whole_periods_has_no_gaps(period):
    log = pd.DataFrame({"date": pd.date_range("2023-01-01", periods=3, freq=period), "state": 0, "action": 0})
    assert mf.read_counts(log, game(100))[:4].sum((1, 2)).tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize(
    ("name", "actions"), [("n", [0, 0, 1]), ("Freq", [0, 0, 1]), ("n_buses", [0, 0, 0]), ("households", [0, 1, 0, 1])]
)
def test_counts_under_another_name_are_not_read_as_one_choice_a_row(name, actions):
    log = pd.DataFrame({"state": 0, "action": actions, "id": range(len(actions)), name: 7})
    with pytest.raises(ValueError, match=f"columns={{'count': '{name.lower()}'}}.*columns={{'count': None}}"):
        mf.read_counts(log, game())
    assert [mf.read_counts(log, game(), columns={"count": x}).sum() / len(log) for x in (name, None)] == [7, 1]


def test_other_columns_beside_single_choices_are_no_counts():
    assert counted(game(), state=0, action=[0, 0, 1], mileage=[5, 6, 7], discount=2) == {(0, 0, 0): 2, (0, 0, 1): 1}
    assert counted(game(), state=0, action=[0, 1], agent=[4, 5], age=[30, 40]) == {(0, 0, 0): 1, (0, 0, 1): 1}
    assert counted(game(), state=0, action=[0, 1], town=["a", "b"], n=1) == {(0, 0, 0): 1, (0, 0, 1): 1}


MOVES = pd.DataFrame([(s, a, 7 + s * a + a) for s in range(4) for a in range(4)], columns=["state", "action", "count"])
AWAY = MOVES.query("state != action")


def summed(table, by, **others):
    return table.groupby(by, as_index=False)["count"].sum().assign(**others)


@pytest.mark.parametrize(
    ("true", "totals"),
    [
        (AWAY, summed(AWAY, "state", action=lambda x: x.state)),
        (MOVES, summed(AWAY, "state", action=lambda x: x.state)),
        (MOVES, summed(MOVES, "state", action=4)),
        (MOVES, summed(MOVES, "action", state=4)),
        (
            MOVES,
            pd.concat(
                [right := summed(MOVES, "state", action=4), summed(pd.concat([MOVES, right]), "action", state=4)]
            ),
        ),
    ],
    ids=["in a place's own row", "beside those who stay", "as an action", "as a state", "as both"],
)
def test_totals_are_dropped_or_kept_only_when_asked(true, totals):
    log, moves = pd.concat([true, totals], ignore_index=True), game(n_states=5, n_actions=5)
    with pytest.raises(ValueError, match=r"is the sum over the other.*totals='drop'.*totals='keep'"):
        mf.read_counts(log, moves)
    assert torch.equal(mf.read_counts(log, moves, totals="drop"), mf.read_counts(true, moves))
    assert mf.read_counts(log, moves, totals="keep").sum() == log["count"].sum()


@pytest.mark.parametrize("n_choices", [4, 20, 200])
def test_counts_that_are_sums_by_chance_are_no_totals(n_choices):
    drawn = np.random.default_rng(0).multinomial(n_choices, [0.5, 0.25, 0.25], 50)
    log = pd.DataFrame({"state": np.arange(150) // 3, "action": np.arange(150) % 3, "count": drawn.ravel()})
    assert mf.read_counts(log, game(n_states=50, n_actions=3))[0].tolist() == drawn.tolist()


def test_a_count_may_have_a_thousands_point(tmp_path):
    (path := tmp_path / "counts.txt").write_text("state\taction\tcount\n0\t0\t1.250\n0\t1\t9\n")
    with pytest.raises(ValueError, match=r"line 2: the count '1.250'.*decimal=','"):
        mf.read_counts(path, game())
    assert [mf.read_counts(path, game(), decimal=mark)[0, 0, 0] for mark in ",."] == [1250, 1.25]


def test_names_with_padding_are_found_again_in_play():
    padded = game(2, state_names=[" -north", "south ", "=west"])
    assert mf.read_counts(mf.play(mf.Population(padded, 20), torch.full(padded.shape, 0.5)), padded).sum() == 40


def test_shocks_are_pooled_only_when_asked():
    with pytest.raises(ValueError, match="shock has 2 values"):
        counted(game(), state=0, action=0, shock=[0, 1])
    assert counted(game(), {"shock": None}, state=0, action=0, shock=[0, 1]) == {(0, 0, 0): 2}


@pytest.mark.parametrize(("label", "scale"), [("Total", 1), ("country", 100)])
def test_totals_in_a_column_that_is_not_read_are_found(label, scale):
    parts = [("east", 1), ("west", 2), (label, 3)]
    rows = [(s, a, region, n * scale) for s in range(3) for a in range(2) for region, n in parts]
    log = pd.DataFrame(rows, columns=["state", "action", "region", "count"]).assign(note=None)
    with pytest.raises(ValueError, match=f"row 2: .* at the region '{label}'.*totals='drop'"):
        mf.read_counts(log, game())
    assert [mf.read_counts(log, game(), totals=x).sum() / scale for x in ("drop", "keep")] == [18, 36]


def test_rounded_totals_are_found():
    true = AWAY.assign(count=AWAY["count"] * 31)
    totals = summed(true, "state", action=lambda x: x.state, count=lambda x: x["count"] + [1, -2, 2, -1])
    log, moves = pd.concat([true, totals]), game(n_states=4, n_actions=4)
    with pytest.raises(ValueError, match="totals='drop'"):
        mf.read_counts(log, moves)
    assert mf.read_counts(log, moves, totals="drop").sum() == true["count"].sum()


def test_counts_are_told_from_the_traits_of_agents():
    for name in ("nobs", "numAgents", "perwt", "wtfinl", "value", "users", "pop", "len"):
        with pytest.raises(ValueError, match=f"but '{name.lower()}' may say"):
            counted(game(), state=0, action=0, **{name: [3, 4]})
    with pytest.raises(ValueError, match="but 'population' may say"):
        counted(game(), state=0, action=[0, 1], population=[90, 10])
    assert counted(game(), {"count": "population"}, state=0, action=0, population=[90, 10]) == {(0, 0, 0): 100}
    traits = dict.fromkeys(["total_miles", "market_share", "vehicle_weight", "n_children", "value"], 3)
    assert counted(game(), state=0, action=0, agent=[1, 2], **traits) == {(0, 0, 0): 2}


def test_a_weight_beside_a_count_is_asked_about():
    log = {"state": [0], "action": 0, "count": 2, "weight": 90}
    with pytest.raises(ValueError, match="both 'count' and 'weight'"):
        counted(game(), **log)
    assert [counted(game(), {"count": name}, **log)[0, 0, 0] for name in ("count", "weight")] == [2, 90]


def test_episodes_have_their_own_dates_even_if_all_fit_the_horizon():
    log = {"episode": [0, 0, 1, 1], "date": pd.date_range("2024-01-01", periods=4), "count": [1, 2, 10, 20]}
    assert counted(game(4), state=0, action=0, **log) == {(0, 0, 0): 11, (1, 0, 0): 22}
    assert [*counted(game(4), {"episode": None}, state=0, action=0, **log).values()] == [1, 2, 10, 20]
