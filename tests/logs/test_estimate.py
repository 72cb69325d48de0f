import random

import pandas as pd
import pytest
import torch

import mfoml_torch as mf
from tests import random_games, reference


def varied(game, count):
    scores = 1.5 * torch.randn(count, *game.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return scores.masked_fill(~game.allowed, -torch.inf).softmax(-1)


def in_true_order(found, game):
    states = [list(found.game.state_labels).index(name) for name in game.state_labels]
    actions = [list(found.game.action_labels).index(name) for name in game.action_labels]
    return found.solution.policy[:, states][:, :, actions]


@pytest.mark.parametrize("game", [mf.games.congestion(), mf.games.sis(5), random_games.make(0, horizon=1)])
def test_the_equilibrium_from_a_log_is_nearly_one_of_the_true_game(game, tmp_path):
    mf.write_log(mf.Population(game, 50, reward_noise=0.2), tmp_path / "log.csv", varied(game, 200))
    found = mf.estimate(tmp_path / "log.csv")
    uniform = reference.exploitability(game, torch.full(game.shape, 1 / game.n_actions))
    assert reference.exploitability(game, in_true_order(found, game)) < 0.05 * uniform
    assert found.fit["held-out reward error (root mean square)"] == pytest.approx(0.2, rel=0.05)
    assert (found.fit["rows"], found.fit["held-out episodes"]) == (200 * 50 * game.horizon, 40)

    found.save(tmp_path / "model.pt")
    assert mf.exploitability(mf.load_model(tmp_path / "model.pt"), mf.load_policy(tmp_path / "model.pt")) < 1e-6


def test_a_written_log_holds_the_rewards_of_its_own_flows_and_overwrites_nothing(tmp_path):
    game, path = mf.games.left_right(), tmp_path / "log.csv"
    mf.write_log(mf.Population(game, 5), path, varied(game, 1)[0], episodes=3)
    assert pd.read_csv(path)["simulated_with_seed"].tolist() == [0] * 3 * 2 * 5
    last = pd.read_csv(path).query("step == 1")
    shares = last.groupby(["episode", "state"])["agent"].transform("size") / 5
    assert last["reward"].tolist() == pytest.approx((-shares * last["state"].map({"left": 1, "right": 2})).tolist())
    with pytest.raises(FileExistsError):
        mf.write_log(mf.Population(game, 5), path, varied(game, 1))


def simulated(game, policies, tmp_path, n_agents=50):
    mf.write_log(mf.Population(game, n_agents), tmp_path / "log.csv", policies, episodes=20)
    return pd.read_csv(tmp_path / "log.csv")


@pytest.mark.filterwarnings("ignore:The equilibrium lies far")
def test_a_pair_that_was_never_seen_is_forbidden(tmp_path):
    game = mf.games.congestion(3, 3)
    policies = varied(game, 20)
    policies[:, :, 0, 2] = 0  # nobody goes right from state 0, which would be the best move
    found = mf.estimate(simulated(game, policies / policies.sum(-1, keepdim=True), tmp_path))
    assert (~found.game.allowed).nonzero().tolist() == [
        [t, 0, list(found.game.action_labels).index("right")] for t in range(3)
    ]
    assert in_true_order(found, game)[:, 0, 2].max() == 0


def roads(on_north, north=lambda x: 1 - 2 * x, south=lambda x: 2 * x - 2):
    """Each number is an episode of 20 agents. With these rewards 3/4 go north at the equilibrium."""
    rows = [
        (episode, 0, agent, "home", *(("north", north(count / 20)) if agent < count else ("south", south(count / 20))))
        for episode, count in enumerate(on_north)
        for agent in range(20)
    ]
    return pd.DataFrame(rows, columns=["episode", "step", "agent", "state", "action", "reward"])


def south(log, **options):
    found = mf.estimate(log, **options)
    assert (found.converged, found.doubts) == (True, ())
    return found.solution.flow[0, 0, found.game.action_names.index("south")].item()


@pytest.mark.parametrize(
    ("log", "doubt"),
    [
        (roads([10] * 5), "lies far"),
        (roads(range(2, 9)), "lies far"),
        (roads(range(4, 11), lambda x: 1 - 9 * max(x - 0.6, 0), lambda x: 0), "lies far"),
        (roads(range(4, 19)).assign(episode=range(300)), "one agent"),
        (roads(range(4, 19)).assign(episode=[0, *range(299)]), "one agent"),
        (roads(range(4, 19)).assign(reward=lambda x: x.reward.where(x.index > 0, -9999)), "no better than their mean"),
    ],
    ids=["no variation", "other crowds", "a capacity never reached", "alone", "mostly alone", "a stray reward"],
)
def test_an_equilibrium_that_the_log_cannot_support_is_not_claimed(log, doubt):
    with pytest.warns(UserWarning, match="converged=False"):
        found = mf.estimate(log)
    assert (found.converged, found.solution.converged, doubt in " ".join(found.doubts)) == (False, False, True)


def test_a_guessed_move_is_not_claimed():
    """The goal was reached only at the last step, and those who hurry get there sooner."""
    paths = [["a wait", "a go", "goal rest"], ["a wait"] * 3, ["a go", "a go", "a go"]]
    rows = [(t, i, *x.split(), float("goal" in x)) for i, path in enumerate(paths) for t, x in enumerate(path)]
    with pytest.warns(UserWarning, match="converged=False"):
        found = mf.estimate(pd.DataFrame(rows, columns=["step", "agent", "state", "action", "reward"]))
    assert "state 'goal' before the end" in found.doubts[0]


def test_plain_play_supports_its_equilibrium():
    game = mf.games.congestion(3, 3)
    assert mf.estimate(mf.play(mf.Population(game, 50), torch.full(game.shape, 1 / 3), 30)).converged


def test_an_episode_for_each_agent_can_be_joined_into_one():
    log = roads([15]).assign(episode=range(20), agent=0, reward=0.0).query("action == 'south'")
    assert south(log, columns={"agent": "episode", "episode": None}) == 1


@pytest.mark.parametrize("slip", ["North", "nor th", "north.", "\uff4eorth", "north\u200b", "nórth", '"north"'])
def test_a_slip_in_a_label_does_not_make_a_new_road(slip):
    log = roads(range(4, 19))
    log.loc[0, "action"] = slip
    with pytest.raises(
        ValueError, match=r"row 0: the action .* looks like 'north'.*spelling='loose'.*spelling='exact'"
    ):
        mf.estimate(log)
    if slip == "North":
        assert south(log, spelling="loose") == pytest.approx(0.25, abs=1e-3)
        assert south(log.replace({"North": "north"}).replace({"north": "South"}), spelling="exact") == pytest.approx(
            0.25, abs=1e-3
        )


def test_a_rare_mark_of_a_missing_value_is_no_action():
    log = roads(range(4, 19))
    assert south(log.replace({"north": "NA"})) == pytest.approx(0.25, abs=1e-3)
    log.loc[3, "action"] = "NA"
    with pytest.raises(ValueError, match="row 3: the action 'NA' may stand for a missing value"):
        mf.estimate(log)


def test_labels_that_only_seem_alike_stay_apart():
    log = roads(range(4, 19))
    log["agent"] = log.agent.map("aAbBcCdDeEfFgGhHiIjJ".__getitem__)
    assert mf.estimate(log.replace({"north": "[1 12]", "south": "[11 2]"})).game.n_actions == 2


def test_a_shock_is_pooled_only_when_asked():
    log = roads(range(4, 19)).assign(shock=lambda x: x.episode % 2)
    with pytest.raises(ValueError, match=r"shock has 2 values.*--columns.shock=null"):
        mf.estimate(log)
    assert [south(log, columns={"shock": None}), south(log.assign(shock=1))] == pytest.approx([0.25] * 2, abs=1e-3)


def test_episodes_may_differ_in_size_and_in_their_agents_names():
    rows = []
    for episode, (left, right) in enumerate([(1, 1), (3, 1), (1, 4), (2, 4), (5, 2), (3, 3)]):
        for agent, road in enumerate("l" * left + "r" * right):
            reward = -(left if road == "l" else 2 * right) / (left + right)
            rows.append((episode, 1, f"{episode}.{agent}", "home", road, reward))
    found = mf.estimate(pd.DataFrame(rows, columns=["episode", "step", "agent", "state", "action", "reward"]))
    assert found.solution.policy.flatten().tolist() == pytest.approx([2 / 3, 1 / 3], abs=1e-3)


def test_rewards_paid_only_at_the_end_and_a_constant_change_nothing(tmp_path):
    game = mf.games.left_right()
    log = simulated(game, varied(game, 20), tmp_path)
    for constant in (0, 1e5):
        found = mf.estimate(log.assign(reward=log["reward"] + constant))
        assert in_true_order(found, game)[0, 0].tolist() == pytest.approx([2 / 3, 1 / 3], abs=1e-3)


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz"])
def test_a_written_log_is_what_its_ending_says(ending, tmp_path, monkeypatch):
    monkeypatch.setattr("mfoml_torch.simulation.playing._CHUNK_ROWS", 10)
    env = mf.Population(mf.games.left_right(), 5)
    for name in ("log.csv", f"log.csv.{ending}"):
        mf.write_log(env, tmp_path / name, varied(env.game, 3))
    assert pd.read_csv(tmp_path / f"log.csv.{ending}").equals(pd.read_csv(tmp_path / "log.csv"))
    assert b".partial" not in (tmp_path / f"log.csv.{ending}").read_bytes()
    with pytest.raises(ValueError, match="written as CSV"):
        mf.write_log(env, tmp_path / "log.parquet", varied(env.game, 3))


def ring(episodes=6, agents=30):
    """Four steps on a ring of states 1 to 4, from state 1 or 3. A step pays its state, and 0.5 more for "move"."""
    rng, rows = random.Random(0), []
    for episode in range(episodes):
        for agent in range(agents):
            state = 1 if agent % 3 else 3
            for step in range(4):
                action = rng.choice(["move", "stay"])
                rows.append((episode, step, agent, state, action, state + 0.5 * (action == "move")))
                state = state % 4 + 1 if action == "move" else state
    return pd.DataFrame(rows, columns=["episode", "step", "agent", "state", "action", "reward"])


RINGS = {
    "one clock for all episodes": lambda: ring().eval("step = step + 4 * episode"),
    "episodes that end early": lambda: ring(7).query("step <= episode or episode < 2").query("episode < 6 or step < 1"),
    "dates": lambda: ring().assign(date=lambda x: pd.to_datetime(x.step + 363, unit="D")).drop(columns="step"),
    "no episodes": lambda: ring(1, 180).drop(columns="episode"),
    "two spellings": lambda: ring().assign(state=lambda x: x.state.astype(str) + x.episode.map({1: ".0"}).fillna("")),
}


@pytest.mark.filterwarnings("ignore:The equilibrium lies far")
@pytest.mark.parametrize("name", RINGS)
def test_a_log_as_people_have_it_gives_the_game_that_was_played(name, tmp_path):
    RINGS[name]().sample(frac=1, random_state=0).to_csv(tmp_path / "log.csv.gz", index=False)
    found = mf.estimate(tmp_path / "log.csv.gz")
    game, policy = found.game, found.solution.policy
    assert (game.horizon, list(game.state_labels), list(game.action_labels)) == (4, list("1234"), ["move", "stay"])
    assert game.initial.tolist() == pytest.approx([2 / 3, 0, 1 / 3, 0])
    reward = game.reward(torch.tensor(2), found.solution.flow[2])
    assert [reward[0, 1].item(), reward[2, 0].item()] == pytest.approx([1.0, 3.5], abs=0.05)
    assert min(policy[0, 0, 0], policy[0, 2, 0], policy[1, 3, 1]) > 0.99  # to state 4, to stay there
    assert found.fit.get("held-out reward error (root mean square)", 0) < 0.01


@pytest.mark.filterwarnings("ignore:.*converged=False")
def test_a_step_that_no_episode_shows_is_skipped_or_empty_as_asked():
    log = ring().query("step != 2")
    with pytest.raises(ValueError, match=r"the step '3' follows a missing step.*missing_steps='empty'"):
        mf.estimate(log)
    empty, skipped = (mf.estimate(log, missing_steps=x) for x in ("empty", "skip"))
    assert (empty.game.shape, empty.converged, skipped.game.shape) == ((4, 4, 2), False, (3, 4, 2))


def one_step(**columns):
    return pd.DataFrame({"step": 0, "agent": range(40), "state": "home", "action": "stay", "reward": 1.0} | columns)


@pytest.mark.parametrize("name", ["count", "weight"])
def test_rows_that_may_stand_for_several_agents_are_refused(name):
    log = one_step(**{name: [9, 1] * 20})
    with pytest.raises(ValueError, match=f"column '{name}' may say.*'count': None"):
        mf.estimate(log)
    assert mf.estimate(log, columns={"count": None}).fit["rows"] == 40
    assert mf.estimate(one_step(**{name: 5}, n_children=range(40), value=range(40))).fit["rows"] == 40


def test_a_row_of_totals_is_no_agent():
    with pytest.raises(ValueError, match="row 39: the agent 'Total' may stand for the sum"):
        mf.estimate(one_step(agent=[*range(39), "Total"]))


@pytest.mark.parametrize(
    ("usual", "stray"),
    [("John's", "John’s"), ("A-1", "A–1"), ("St. John", "St John"), ("go", "-"), ("go", "NaT"), ("go", "n.a.")],
)
def test_typography_makes_no_new_action(usual, stray):
    with pytest.raises(ValueError, match=r"row 39: the action .*spelling='exact'"):
        mf.estimate(one_step(action=[usual] * 39 + [stray]))
