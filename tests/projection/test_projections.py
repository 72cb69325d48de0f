import copy
import importlib.util
import pickle

import numpy as np
import osqp
import pytest
import torch
from hypothesis import given

import mfoml_torch as mf
from tests import random_games, reference

needs_qpth = pytest.mark.skipif(not importlib.util.find_spec("qpth"), reason="qpth cannot be installed beside MFGLib")
back_ends = pytest.mark.parametrize("back_end", [mf.OSQPProjection, pytest.param(mf.QPTHProjection, marks=needs_qpth)])


def problem(game, batch=(), seed=0):
    point = torch.randn(*batch, *game.shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    kernel = game.transition.logits.softmax(-1)
    options = {"successors": game.successors, "action_mask": game.action_mask}
    return (point, kernel.expand(game.horizon - 1, *kernel.shape), game.initial), options


@back_ends
@given(random_games.games(coupled=False, masked=False))
def test_the_result_is_the_nearest_flow(back_end, game):
    arguments, options = problem(game)
    kernels = [reference.tables(game, 0, arguments[0][0])[1]] * (game.horizon - 1)
    expected = reference.project(arguments[0].numpy(), kernels, game.initial.numpy())
    np.testing.assert_allclose(back_end()(*arguments, **options), expected, atol=1e-6)


@needs_qpth
@given(random_games.games(coupled=False))
def test_the_back_ends_agree_on_a_valid_flow(game):
    arguments, options = problem(game, batch=(2, 2))
    flow = mf.OSQPProjection()(*arguments, **options)
    torch.testing.assert_close(mf.QPTHProjection()(*arguments, **options), flow, atol=1e-6, rtol=0)
    policy = mf.policy_from_flow(flow[1, 0], action_mask=game.action_mask)
    np.testing.assert_allclose(reference.flow_of(game, policy), flow[1, 0], atol=1e-7)


@needs_qpth
@pytest.mark.parametrize("hard", [False, True])
def test_gradients_through_qpth_agree_with_finite_differences(hard):
    game = random_games.make(3, sparse=hard, masked=hard, holes=hard)
    (point, kernels, initial), options = problem(game, batch=(2,))

    def project(point, logits, weights):
        masses = initial * weights.exp()
        return mf.QPTHProjection()(point, logits.softmax(-1), masses / masses.sum(), **options)

    inputs = [x.clone().requires_grad_() for x in (point / 5, kernels.log(), torch.zeros_like(initial))]
    assert torch.autograd.gradcheck(project, inputs, eps=1e-5, atol=1e-5)


def test_osqp_refuses_to_give_a_gradient():
    (point, *rest), _ = problem(random_games.make(0))
    with pytest.raises(RuntimeError, match="no gradient"):
        (mf.OSQPProjection()(point.requires_grad_(), *rest) + point).sum().backward()


def test_osqp_factorises_only_when_it_must_and_follows_every_change(monkeypatch):
    calls = []
    for name in ("setup", "update"):
        real = getattr(osqp.OSQP, name)

        def spy(self, *args, _name=name, _real=real, **kwargs):
            calls.extend([_name] * (_name == "setup" or "Ax" in kwargs))
            return _real(self, *args, **kwargs)

        monkeypatch.setattr(osqp.OSQP, name, spy)
    (point, kernels, initial), _ = problem(random_games.make(0))
    kernels, projection = kernels.clone(), mf.OSQPProjection()

    def check(point, expected_calls):
        calls.clear()
        expected = reference.project(point.numpy(), kernels.numpy(), initial.numpy())
        np.testing.assert_allclose(projection(point, kernels, initial), expected, atol=1e-7)
        assert calls == expected_calls

    check(point, ["setup"])
    check(-point.mT.contiguous().mT, [])
    initial.copy_(initial.flip(0))
    check(point, [])
    kernels.copy_(kernels.flip(-1))
    check(point, ["update"])
    kernels[0, 0, 0] = torch.tensor([1, 0, 0])
    check(point, ["setup"])


@back_ends
def test_a_used_projection_can_be_copied_and_pickled(back_end):
    arguments, options = problem(random_games.make(1))
    projection = back_end()
    flow = projection(*arguments, **options)
    for twin in (copy.deepcopy(projection), pickle.loads(pickle.dumps(projection))):
        assert torch.equal(twin(*arguments, **options), flow)


@back_ends
def test_lists_and_float32_work(back_end):
    flow = back_end()(torch.tensor([[[0.3, 0.1]]]), np.zeros((0, 1, 2, 1)), [1])
    torch.testing.assert_close(flow, torch.tensor([[[0.6, 0.4]]]))


@back_ends
def test_bad_input_is_refused_and_spoils_nothing(back_end):
    (point, kernels, initial), _ = problem(random_games.make(0))
    projection = back_end()
    flow = projection(point, kernels, initial)
    for arguments, message in (
        ((point * torch.nan, kernels, initial), "point: the value at t=0, state 0, action 0 is nan"),
        ((point, kernels[:1], initial), r"transitions: expected shape \[T-1, S, A, S\]"),
        ((point, kernels / 2, initial), "transitions: probabilities at t=0, state 0, action 0 sum to 0.5"),
        ((point, kernels, [0.5, 0.5]), "initial: expected the 3 states"),
    ):
        with pytest.raises(ValueError, match=message):
            projection(*arguments)
    torch.testing.assert_close(projection(point, kernels, initial), flow)


@back_ends
def test_a_point_beyond_the_back_ends_precision_gives_an_error_and_no_wrong_flow(back_end):
    (point, kernels, initial), _ = problem(random_games.make(0))
    with pytest.raises(mf.ProjectionError):
        back_end()(point * 1e18, kernels, initial)


@needs_qpth
def test_a_problem_too_large_for_qpth_is_refused():
    with pytest.raises(ValueError, match="OSQPProjection is sparse"):
        mf.solve(mf.games.building_evacuation(), mf.FBS(0.001, projection="qpth"))
