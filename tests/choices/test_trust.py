"""A fit is right, or says that it is not, however the modules reach their weights and whatever the counts show."""

import math
import threading
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special
from torch import nn

import mfoml_torch as mf
from tests.choices.examples import Formula, flat, logit, staying
from tests.formulas import F64

SIGNS = torch.tensor([-1, 1], dtype=F64)


def plain_logit(features, counts):
    """Return the weights, the curvature, the scores' outer product and the log-likelihood, by Newton's method."""
    x, counts = np.array(features, float), np.array(counts, float)
    weights = np.zeros(x.shape[-1])
    for _ in range(30):
        chances = special.softmax(x @ weights, -1)
        scores = x - (chances[..., None] * x).sum(1, keepdims=True)
        curvature = np.einsum("s,sa,sai,saj->ij", counts.sum(1), chances, scores, scores)
        weights += np.linalg.solve(curvature, np.einsum("sa,sai->i", counts, scores))
    return weights, curvature, np.einsum("sa,sai,saj->ij", counts, scores, scores), (counts * np.log(chances)).sum()


def one_choice(reward, n_actions=3, **options):
    return mf.Game(reward, staying(1), [1], 1, n_actions, **options)


def taste(way, crowding):
    """The second action is worth the weight by some `way`, and the third directly."""
    weight, second = nn.Parameter(torch.tensor(1.0, dtype=F64)), torch.tensor([[0, 1, 0]], dtype=F64)

    class Taste(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight, self.lock = weight, threading.Lock()
            self.extra = {"lambda": lambda: self.weight * second, "tensor": lambda: weight * second}.get(way)
            if way == "hook":
                self.register_forward_hook(lambda _, __, result: result + self.weight * second)

        def forward(self, t, flow):
            extra = self.extra() if self.extra else weight * second * (way == "outer name")
            self.last = [result := extra + self.weight * second.roll(1) - crowding(flow)]
            return result

    return one_choice(Taste())


@pytest.mark.parametrize("way", ["lambda", "tensor", "hook", "outer name"])
@pytest.mark.parametrize("slope", [0, 1])
def test_a_weight_is_fitted_by_whatever_way_it_is_read(way, slope):
    game, expected = taste(way, lambda flow: flow if slope else 0), math.log(4.5) + slope * (0.45 - 0.1)
    mf.EquilibriumLayer(game, temperature=1.0)().policy[0, 0, 0].backward()  # the module now keeps a graph
    fit = mf.fit_game(game, [[[10, 45, 45]]])
    assert (fit.converged, flat(fit.estimates), game.reward.weight) == (True, pytest.approx([expected]), 1)
    game.reward.weight.data.fill_(-7)
    assert mf.solve(fit.game, temperature=1.0).policy.flatten().tolist() == pytest.approx([0.1, 0.45, 0.45])
    assert flat(mf.fit_game(fit.game, [[[1, 1, 1]]]).estimates) == pytest.approx([0], abs=1e-6)


def herd(start):
    """Brock and Durlauf's model: the mean choice m solves m = tanh(0.1 + strength·m)."""
    reward = Formula(lambda m, t, f: (0.1 + m.strength * (f * SIGNS).sum((-2, -1), True)) * SIGNS, strength=start)
    return one_choice(reward, 2)


@pytest.mark.parametrize(
    ("start", "bracket"), [(0.5, (-1, -0.5)), (0.5, (-0.5, 0)), (-3, (0, 1))], ids=["low", "unstable", "high"]
)
def test_each_equilibrium_of_a_herd_gives_its_strength(start, bracket):
    mean = optimize.brentq(lambda m: m - math.tanh(0.1 + 1.5 * m), *bracket)
    fit = mf.fit_game(herd(start), [[[5000 * (1 - mean), 5000 * (1 + mean)]]])
    assert (fit.converged, flat(fit.estimates)) == (True, pytest.approx([1.5]))
    assert fit.solution.policy[0, 0] @ SIGNS == pytest.approx(mean)


def test_the_cooperative_equilibrium_of_a_stag_hunt_gives_its_precision():
    precision, payoffs = math.log(19) / (4 * 0.95 - 3), torch.tensor([[4, 3], [0, 3]], dtype=F64)
    game = mf.Game(Formula(lambda m, t, f: m.a * f.flip(-3) @ payoffs, a=1.0), staying(1), [[1], [1]], 1, 2)
    assert flat(mf.fit_game(game, [[[[95, 5]], [[95, 5]]]]).estimates) == pytest.approx([precision])


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_each_kind_of_covariance_is_that_of_its_formula(seed):
    random = np.random.default_rng(seed)
    features, counts = random.normal(size=(5, 3, 3)), random.integers(1, 9, (5, 3))
    weights, curvature, outer, _ = plain_logit(features, counts)
    inverse = np.linalg.inv(curvature)
    for kind, expected in {
        "scores": np.linalg.inv(outer),
        "information": inverse,
        "sandwich": inverse @ outer @ inverse,
    }.items():
        fit = mf.fit_game(logit(features), counts[None], errors=kind)
        assert fit.covariance.numpy() == pytest.approx(expected, 1e-5, 1e-9)
        table = fit.to_frame()
        assert table.parameter.tolist() == [f"reward.weights[{k}]" for k in range(3)]
        assert table.estimate.tolist() == pytest.approx(weights, abs=1e-6)
        assert table.standard_error.tolist() == pytest.approx(np.diag(expected) ** 0.5, 1e-5)
        assert f"errors: {kind}," in str(fit)


def test_products_without_sales_leave_finite_errors():
    features, counts = [[[1, 2], [3, 5], [2.5, 2.5], [1.5, 4.5]]], [[30, 20, 0, 0]]
    weights, curvature, *_ = plain_logit(features, counts)
    fit = mf.fit_game(logit(features), [counts])
    assert (fit.converged, flat(fit.estimates)) == (True, pytest.approx(weights, abs=1e-5))
    assert fit.covariance.numpy() == pytest.approx(np.linalg.inv(curvature), 1e-4)
    assert "the information gives those of reward.weights" in str(fit)


@pytest.mark.parametrize(("degree", "crowding"), [(3, 0), (4, 0), (3, 1)])
def test_a_trend_in_calendar_years_fits_like_one_in_ages(degree, crowding):
    years = np.arange(1990.0, 2021.0)
    yes = (500 * special.expit(0.1 * (age := years - 2005) - 0.005 * age**2 - 0.0008 * age**3)).round()
    counts, powers = np.column_stack([500 - yes, yes]), np.arange(degree + 1)
    raw, centred = (logit(np.stack([0 * x[:, None] ** powers, x[:, None] ** powers], 1)) for x in (years, age))
    for game in (raw, centred) if crowding else ():
        game.reward.register_forward_hook(lambda _, arguments, result: result - arguments[1].sum(-2, True))
    one, two = (mf.fit_game(game, counts[None], errors="information") for game in (raw, centred))
    assert (one.converged, one.log_likelihood) == (True, pytest.approx(two.log_likelihood, abs=0.01))
    assert flat(one.standard_errors)[-1] == pytest.approx(flat(two.standard_errors)[-1], 0.01)


@pytest.mark.parametrize("share", [1, 1e-7])
def test_a_weight_diverges_however_rare_its_state_is(share):
    features = [[[0, 0], [1, 0]], [[0, 0], [0, 1]]]
    with pytest.warns(UserWarning, match=r"^reward.weights\[1\]: diverges"):
        fit = mf.fit_game(logit(features), [[[30, 10], [share, 0]]])
    assert not fit.converged
    assert fit.covariance.isfinite().tolist() == [[True, False], [False, False]]


@pytest.mark.parametrize(
    ("reward", "start"),
    [
        (lambda m: (m.x[0], 2 * m.x[0] ** 2, -m.x[0]), [0]),  # the slope is 0 between two tops
        (lambda m: (m.x.sum(), 2 * m.x.diff()[0] ** 2, -m.x.sum()), [0, 0]),
    ],
)
def test_a_level_point_that_is_no_top_is_left(reward, start):
    game, counts = one_choice(Formula(lambda m, *_: torch.stack(reward(m))[None], x=start)), np.array([10, 80, 10])
    fit = mf.fit_game(game, [[counts]])
    assert fit.converged
    assert fit.log_likelihood > 100 * math.log(1 / 3) + 30


@pytest.mark.parametrize("missing", [math.nan, math.inf])
@pytest.mark.parametrize(
    "form", [lambda x, w: x * w, lambda x, w: x[..., None] @ w.view(1), lambda x, w: w * x.exp().log()]
)
@pytest.mark.parametrize("crowding", [0, 1])
def test_the_missing_attributes_of_forbidden_actions_are_ignored(missing, form, crowding):
    attributes = torch.tensor([[0, 1, missing], [0, 1, 2]], dtype=F64)
    reward = Formula(lambda m, t, f: form(attributes, m.w) - (f.sum(-1, True) if crowding else 0), w=0.0)
    game = mf.Game(reward, staying(2), [0.5, 0.5], 1, 3, action_mask=attributes.isfinite())
    counts = [[[25, 75, 0], [10, 30, 90]]]
    assert flat(mf.fit_game(game, counts).estimates) == pytest.approx([math.log(3)])
    mf.InverseGame(game, counts).training_step().backward()
    assert game.reward.w.grad.item() == pytest.approx(-(25 + 80) / 230)


def test_one_vote_for_each_voter_is_not_taken_for_a_table(tmp_path):
    (path := tmp_path / "votes.csv").write_text(
        "state,action\n" + "".join(f"{i},{int(i % 3 == 0)}\n" for i in range(120))
    )
    assert mf.read_counts(path, logit(np.zeros((120, 2, 1)))).sum((0, 1)).tolist() == [80, 40]


def test_an_unknown_kind_of_errors_is_refused():
    with pytest.raises(ValueError, match="errors: expected one of 'scores', 'information', 'sandwich'"):
        mf.fit_game(herd(1), [[[1, 1]]], errors="robust")


@settings(max_examples=20)
@given(st.integers(0, 10_000))
def test_a_fit_converges_just_if_no_direction_separates_the_choices(seed):
    random = np.random.default_rng(seed)
    features, counts = random.integers(0, 3, (3, 3, 2)), random.poisson(0.4, (3, 3))
    counts[0, 0] += 1
    leads = np.concatenate([features[s, a] - features[s] for s, a in zip(*counts.nonzero(), strict=True)])
    separated = optimize.linprog(-leads.sum(0), -leads, np.zeros(len(leads)), bounds=(-1, 1)).fun < -1e-9
    with warnings.catch_warnings(action="ignore"):
        assert mf.fit_game(logit(features), counts[None]).converged != separated
