"""Logs of stationary games and of several populations."""

import pandas as pd
import pytest
import torch

import mfoml_torch as mf
from tests.learning.test_variants import KINDS, meeting, population


def played(game, path, episodes=20):
    policies = torch.randn(episodes, *game.shape, generator=torch.Generator().manual_seed(0)).softmax(-1)
    mf.write_log(population(game, 60), path, policies)
    return pd.read_csv(path)


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    return played(meeting(3, 3), tmp_path_factory.mktemp("logs") / "log.csv", 4)


@pytest.mark.filterwarnings("ignore:The equilibrium lies far")
@pytest.mark.parametrize("kind", KINDS)
def test_a_written_log_gives_back_the_equilibrium_and_the_counts(kind, tmp_path):
    game = meeting(*KINDS[kind])
    frame = played(game, tmp_path / "log.csv")
    found = mf.estimate(tmp_path / "log.csv", discount=0.8, stationary=game.horizon is None)
    scores = mf.exploitability(game, torch.stack([found.solution.policy, torch.full(game.shape, 0.5)]))
    assert scores[0] < 0.03 * scores[1]
    assert found.fit["held-out reward error (root mean square)"] == pytest.approx(0.1, rel=0.1)
    assert found.populations == (("0", "1", "2") if kind != "stationary" else ())
    found.save(tmp_path / "model.pt")
    assert mf.exploitability(mf.load_model(tmp_path / "model.pt"), mf.load_policy(tmp_path / "model.pt")) < 1e-5
    expected = torch.zeros(game.shape, dtype=torch.float64)
    for place, size in frame.groupby(["step" if x == "t" else x for x in game.layout.axes]).size().items():
        expected[place] = size
    assert torch.equal(mf.read_counts(tmp_path / "log.csv", game), expected)


def test_each_population_plays_its_own_policy(tmp_path):
    game = meeting(None, 2)
    mf.write_log(population(game, 6), tmp_path / "log.csv", torch.eye(2)[:, None].expand(2, 3, 2))
    frame = pd.read_csv(tmp_path / "log.csv")
    assert len(frame) == 48
    assert frame.action.tolist() == frame.population.tolist()


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (lambda log: log.state, "changes its population"),
        (lambda log: 100 + log.episode, "no episode has agents of two populations"),
        (lambda log: log.population.where(log.index != 7), "the population is empty"),
    ],
)
def test_a_column_that_holds_no_populations_is_refused(log, column, cause):
    with pytest.raises(ValueError, match=f"{cause}.*populations=False"):
        mf.estimate(log.assign(population=column(log)))


@pytest.mark.filterwarnings("ignore:The equilibrium lies far")
def test_populations_may_be_pooled_or_be_absent_at_times(log):
    assert mf.estimate(log.assign(population=None), populations=False).game.shape == (3, 3, 2)
    patchy = log[(log.population != 1) | (log.episode < 3)]
    found = mf.estimate(patchy.assign(population=patchy.population.map(["cat", "ant", "bee"].__getitem__)))
    assert found.populations == ("ant", "bee", "cat")
    assert found.game.shares.tolist() == pytest.approx(patchy.population.value_counts(True)[[1, 2, 0]].tolist())


def test_what_no_game_fits_is_refused(log):
    with pytest.raises(ValueError, match="discount: a stationary game needs one below 1"):
        mf.estimate(log, stationary=True)
    with pytest.raises(ValueError, match="has one step"):
        mf.estimate(log[log.step == 0], stationary=True, discount=0.9)
