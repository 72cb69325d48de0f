import subprocess
import sys
import warnings

import open_spiel.python.mfg.games  # noqa: F401  (it registers the games written in Python)
import pyspiel
import pytest
import torch
from open_spiel.python.mfg.algorithms.nash_conv import NashConv
from open_spiel.python.mfg.games import crowd_modelling, predator_prey

import mfoml_torch as mf
from tests import random_games


def converted(game):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return mf.interop.from_openspiel(game)


def their_score(theirs, game, policy):
    return NashConv(theirs, mf.interop.to_openspiel(game, policy)).nash_conv()


@pytest.mark.parametrize(
    ("name", "uniform"),
    [("mfg_crowd_modelling", 2.8135365544), ("mfg_crowd_modelling_2d", 5.4428533233), ("mfg_garnet", 2.0591903612)],
)
def test_openspiel_agrees_on_the_uniform_policy_and_on_our_solution(name, uniform):
    theirs = pyspiel.load_game(name)
    game = converted(theirs)
    solution = mf.solve(game, tol=1e-8)
    assert solution.history[0].exploitability == pytest.approx(uniform, abs=1e-9)
    assert their_score(theirs, game, solution.policy) < 1e-6


class Awkward(crowd_modelling.MFGCrowdModellingState):
    """It forbids a move, its noise follows the crowd, and it pays at mean-field nodes and at the end."""

    def _legal_actions(self, player):
        return [a for a in super()._legal_actions(player) if (self.x, a) != (1, 2)]

    def chance_outcomes(self):
        if self._is_chance_init:
            return super().chance_outcomes()
        crowd = self._distribution[self.x] / 2
        return [(0, 0.1 + crowd), (1, 0.7 - crowd), (2, 0.2)]

    def rewards(self):
        return [super().rewards()[0] + 0.3 * (self.x or 0)]


class AwkwardGame(crowd_modelling.MFGCrowdModellingGame):
    def new_initial_state(self):
        return Awkward(self)

    def new_initial_states(self):
        return [Awkward(self)]


class Jostled(predator_prey.MFGPredatorPreyState):
    """One population may not stay, and the noise follows the first one's crowd."""

    def _legal_actions(self, player):
        return super()._legal_actions(player)[player == 1 :]

    def chance_outcomes(self):
        if self._is_position_init:
            return super().chance_outcomes()
        crowd = self.get_pos_proba(self.pos, 0) / 2
        return [(0, 0.1 + crowd), (1, 0.9 - crowd)]


class Faceless(predator_prey.MFGPredatorPreyState):
    def state_to_str(self, pos, t, population, player_id=0):
        return super().state_to_str(pos, t, 0, player_id)


class Chase(predator_prey.MFGPredatorPreyGame):
    """Three populations on four cells, which start in different numbers of them."""

    def __init__(self, state=predator_prey.MFGPredatorPreyState):
        super().__init__({"size": 2, "horizon": 3, "init_distrib": "1 0 0 0  0 .3 .7 0  .2 .2 .2 .4"})
        self.state = state

    def new_initial_state(self):
        return self.state(self)

    def new_initial_state_for_population(self, population):
        return self.state(self, population)


@pytest.mark.parametrize(
    ("name", "shape", "uniform"),
    [
        ("python_mfg_predator_prey", (10, 3, 25, 5), 36.968383925226),
        ("python_mfg_crowd_avoidance", (10, 2, 22, 5), 6.276543452379),
    ],
)
def test_nash_conv_is_the_sum_over_the_populations(name, shape, uniform):
    game = mf.interop.from_openspiel(name)
    policy = game.allowed.double() / game.allowed.sum(-1, keepdim=True)
    assert (game.shape, shape[1] * mf.exploitability(game, policy).item()) == (shape, pytest.approx(uniform, abs=1e-9))


def test_openspiel_accepts_our_solution_for_several_populations():
    theirs = Chase()
    game = converted(theirs)
    assert their_score(theirs, game, mf.solve(game, tol=1e-8).policy) < 1e-6


def test_a_game_written_in_python_is_found_by_name():
    code = "import mfoml_torch as mf; print(mf.interop.from_openspiel('python_mfg_crowd_modelling(horizon=2)').shape)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "(2, 10, 3)\n"


@pytest.mark.parametrize(
    "theirs",
    [
        AwkwardGame({"size": 4, "horizon": 3}),
        pyspiel.load_game("mean_field_lin_quad(horizon=3,size=6)"),
        pyspiel.load_game("mfg_garnet(size=5,horizon=1)"),
        Chase(),
        Chase(Jostled),
    ],
    ids=["awkward", "linear-quadratic", "one step", "populations", "populations that jostle"],
)
def test_openspiel_agrees_on_a_random_policy(theirs):
    game = converted(theirs)
    policy = random_games.policy_for(game)
    total = theirs.num_players() * mf.exploitability(game, policy).item()
    assert total == pytest.approx(their_score(theirs, game, policy), abs=1e-9)


def test_legal_actions_become_the_mask():
    assert (~converted(AwkwardGame({"size": 4, "horizon": 3})).allowed).nonzero().tolist() == [
        [t, 1, 2] for t in range(3)
    ]


def test_merging_unlike_states_draws_a_warning_and_merging_like_ones_does_not():
    with pytest.warns(UserWarning, match="differ in reward or transition"):
        mf.interop.from_openspiel("mfg_crowd_modelling")
    mf.interop.from_openspiel("mfg_crowd_modelling_2d(size=3,horizon=3,only_distribution_reward=true)")


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("tic_tac_toe", "no mean-field game"),
        (Chase(Faceless), "share an observation string"),
        ("python_mfg_dynamic_routing", "change with the distribution"),
        ("no_such_game", "Unknown game"),
    ],
)
def test_a_game_that_does_not_fit_is_refused_with_the_reason(name, reason):
    with pytest.raises(ValueError, match=reason):
        converted(name)


@pytest.mark.filterwarnings("ignore:from_openspiel. the observation")
def test_a_gradient_through_openspiels_rewards_is_refused():
    game = mf.interop.from_openspiel("mfg_crowd_modelling(size=6,horizon=4)")
    logits = torch.zeros(game.shape, dtype=torch.float64, requires_grad=True)
    with pytest.raises(mf.NoGradient, match="autograd cannot follow"):
        mf.exploitability(game, logits.softmax(-1)).backward()
