from pathlib import Path

import pandas as pd
import pytest

import mfoml_torch as mf
from tests.training import differences

CONFIG = Path(__file__).parents[2] / "configs/liquidation.yaml"
SHORT = "--trainer.max_epochs=1", "--trainer.limit_train_batches=2", "--trainer.logger=false"
OWN = "--env.class_path=tests.particles.market.Simulator"


def test_fit_learns_from_play_leaves_a_full_folder_and_resumes(mfoml):
    status, output, errors = mfoml("fit", "--config", CONFIG, "--game.horizon=2", "--population.n_agents=20", *SHORT)
    assert status == 0, errors
    names = {"config.yaml", "metrics.csv", "last.ckpt", "policy.pt", "states.png", "actions.png", "learning.png"}
    assert names == {path.name for path in Path("runs/fit-1").iterdir()}
    assert output.split()[:5] == ["step", "state_0", "state_1", "action_0", "reward"]
    policies = (mf.load_policy(f"runs/fit-1/{name}").state_dict() for name in ("policy.pt", "last.ckpt"))
    assert differences(*policies) == []

    status, output, errors = mfoml("fit", "--ckpt_path=runs/fit-1/last.ckpt", "--trainer.max_epochs=2")
    assert (status, "iterations: 2\nepisodes: 8\n" in output) == (0, True), errors
    first, both = (pd.read_csv(f"runs/fit-{number}/metrics.csv") for number in (1, 2))
    assert (both.episodes.tolist(), both.mean_return[0]) == ([4, 8], first.mean_return[0])
    assert both["reward_loss/fresh"].notna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("options", "episodes"),
    [(["--game=systemic_risk", "--game.d=1", "--game.horizon=2"], 0), (["--config=own.yaml", "--model.episodes=3"], 3)],
)
def test_fit_solves_a_known_game_and_learns_in_a_users_simulator(mfoml, options, episodes):
    Path("own.yaml").write_text("learner: ContinuousLearner\nenv: {class_path: tests.particles.market.Simulator}")
    status, output, errors = mfoml("fit", *options, *SHORT)
    assert (status, f"episodes: {episodes}\n" in output) == (0, True), errors
    assert mf.act(mf.load_policy("runs/fit-1/policy.pt"), 1, [[0.5]]).shape == (1, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([OWN], "env: has real actions. Add --learner=ContinuousLearner."),
        (["--learner=ContinuousLearner"], "game: has no real actions. Add --learner=MFOML."),
        (["--game=liquidation", "--population.reward_noise=1"], "population: needs n_agents"),
        (["--game=liquidation", "--model.observe=all"], "model.observe"),
    ],
)
def test_options_that_do_not_go_together_are_refused_before_a_folder_is_made(mfoml, options, message):
    status, _, errors = mfoml("fit", *options)
    assert (status != 0, message in errors, Path("runs").exists()) == (True, True, False), errors
