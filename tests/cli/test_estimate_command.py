import random
from pathlib import Path

import pytest

import mfoml_torch as mf

EXAMPLE = Path(__file__).parents[2] / "configs" / "simulated_log.csv"


def test_the_output_depends_on_the_data_alone(mfoml):
    status, output, errors = mfoml("estimate", EXAMPLE)
    assert (status, errors.splitlines()[-1]) == (0, f"Results are in {Path('runs/estimate-1')}")
    assert output.splitlines()[1].split()[:2] == ["0", "café"]
    assert {"model.pt", "policy.csv", "policy.png"} < {path.name for path in Path("runs/estimate-1").iterdir()}

    rows = [line.split(",") for line in EXAMPLE.read_text("utf-8").splitlines()[1:]]
    random.Random(0).shuffle(rows)
    lines = [f"{r.replace('.', ',')};{a};{s};{i};{int(t) + 1};{e}" for e, t, i, s, a, r, _ in rows]
    Path("b.txt").write_text("\r".join(["Mein Log", "Reward;Action;Ort;Agent;Step;Episode", *lines]), "utf-16")
    assert mfoml("estimate", "b.txt", "--columns.state=ort")[1] == output
    assert mfoml("estimate", "--config", "runs/estimate-2/config.yaml")[1] == output


def test_a_state_may_span_columns_whose_names_are_numbers(mfoml):
    Path("a.csv").write_text("step,agent,row,2024,action,7\n0,a,1,x,go,0\n0,b,2,y,go,1\n")
    status, output, _ = mfoml("estimate", "a.csv", "--columns.state=[row,2024]", "--columns.reward=7")
    assert (status, "(1, x)" in output, "(2, y)" in output) == (0, True, True)
    assert mfoml("estimate", "--config", "runs/estimate-1/config.yaml")[1] == output


@pytest.mark.filterwarnings("default:The equilibrium lies far")
def test_an_equilibrium_that_the_log_cannot_support_exits_with_1_and_the_config_repeats_it(mfoml):
    rows = (f"0,{i},home,{road},{len(road)},{i % 2}" for i, road in enumerate(["up", "Up", "down"] * 9))
    Path("a.csv").write_text("\n".join(["step,agent,state,action,reward,shock", *rows]))
    status, output, errors = mfoml("estimate", "a.csv", "--spelling=loose", "--columns.shock=null")
    assert (status, "converged: False" in output, "lies far" in errors) == (1, True, True)
    assert mfoml("estimate", "--config", "runs/estimate-1/config.yaml")[1] == output


def test_the_options_for_counts_reach_the_reader(mfoml):
    Path("a.csv").write_text("step,state,action,n\n1,0,left,300\n1,0,stay,200\n1,0,right,100\n")
    options = "estimate", "a.csv", "--game=congestion", "--game.horizon=2", "--first_step=1", "--columns.count=n"
    assert "--totals=drop" in mfoml(*options, "--parameters=reward.crowding")[2]


def test_the_fitted_game_can_be_solved_again(mfoml):
    mfoml("estimate", EXAMPLE)
    assert mfoml("solve", "--game=mfoml_torch.load_model", "--game.path=runs/estimate-1/model.pt")[0] == 0
    assert mf.exploitability(mf.load_model("runs/estimate-1/model.pt"), mf.load_policy("runs/solve-1/policy.pt")) < 1e-8


def test_labels_stay_text_in_the_terminal_the_table_and_the_plots(mfoml):
    text = EXAMPLE.read_text("utf-8").replace("stage", "=A1").replace("café", "[red]$\\x$").replace("stay", "\x1b[2J")
    Path("a.csv").write_text(text, "utf-8")
    status, output, errors = mfoml("estimate", "a.csv")
    assert (status, "warning" in errors) == (0, False)
    assert all(label in output for label in ("=A1", "[red]$\\x$", "\\x1b[2J"))
    assert "0,'=A1," in Path("runs/estimate-1/policy.csv").read_text("utf-8")


def test_a_broken_log_gets_a_message_and_leaves_nothing(mfoml):
    Path("a.csv").write_text("episode,step,agent,state,action,reward\n0,0,0,a,b,\n")
    assert mfoml("estimate", "a.csv") == (1, "", "mfoml estimate: error: a.csv, line 2: the reward is empty.\n")
    assert not Path("runs").exists()


@pytest.mark.filterwarnings("default:Labels that the font")
def test_labels_that_the_font_lacks_draw_one_warning(mfoml):
    Path("a.csv").write_text(EXAMPLE.read_text("utf-8").replace("stage", "舞台").replace("stay", "待つ"), "utf-8")
    status, output, errors = mfoml("estimate", "a.csv")
    assert (status, "舞台" in output, errors.count("warning")) == (0, True, 1)


def test_a_named_game_is_fitted_to_choices_and_the_config_repeats_it(mfoml):
    Path("a.csv").write_text("state,decision,count\n0,keep,30\n0,replace,10\n")
    options = "--game=bus_engines", "--game.n=1", "--columns.action=decision", "--parameters=reward.replacement_cost"
    status, output, _ = mfoml("estimate", "a.csv", *options)
    # With one state, the cost is the log odds, ln 3, and its error is √(1/30 + 1/10).
    assert (status, output.splitlines()[1].split()) == (0, ["reward.replacement_cost", "1.09861", "0.3651"])
    assert {"estimates.csv", "choices.png", "policy.csv"} < {path.name for path in Path("runs/estimate-1").iterdir()}
    assert mfoml("estimate", "--config", "runs/estimate-1/config.yaml")[1] == output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "add --game=NAME"),
        ("--temperature=2", "--temperature: needs --game"),
        ("--game=bus_engines --spelling=loose", "--spelling: is for fitting a whole game"),
        ("--game=bus_engines --discount=0.5", "Use --game.discount"),
        ("--game=congestion", "--parameters=[...], among reward.appeal"),
        ("--game=bus_engines --game.n=2", "a.csv, line 3: the state '7'"),
    ],
)
def test_a_log_of_choices_gets_a_message_that_shows_the_way(mfoml, options, message):
    Path("a.csv").write_text("state,action\n0,keep\n7,replace\n")
    status, _, errors = mfoml("estimate", "a.csv", *options.split())
    assert (status, Path("runs").exists()) == (1, False)
    assert message in errors
