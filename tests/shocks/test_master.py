import copy
import warnings

import lightning
import pytest
import torch
from hypothesis import given, settings
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import mfoml_torch as mf
from mfoml_torch.game.game import replaced
from mfoml_torch.learning.master import bound, critic
from mfoml_torch.learning.master.merged import Merged
from tests import random_games
from tests.formulas import F64, Fn
from tests.shocks import plain
from tests.training import differences, fit


class Own(nn.Module):
    """A user's float32 network, with dropout and a weight that it never uses."""

    def __init__(self, n_states=6):
        super().__init__()
        self.unused = nn.Parameter(torch.zeros(1))
        self.layers = nn.Sequential(
            nn.Linear(n_states + 2, 32), nn.Tanh(), nn.Dropout(0.01), nn.Linear(32, 3 * n_states)
        )

    def forward(self, t, mass, shock):
        inputs = torch.cat([5 * mass, torch.stack([t / 2, shock], -1).to(mass)], -1)
        return self.layers(inputs).unflatten(-1, (-1, 3)).softmax(-1)


def share_left(game, policy):
    uniform = game.allowed / game.allowed.sum(-1, keepdim=True).double()
    with torch.no_grad():
        return plain.score(game, plain.from_module(policy))[0] / plain.score(game, plain.from_table(game, uniform))[0]


@pytest.fixture
def sampling(monkeypatch):
    monkeypatch.setattr(Merged, "grown", lambda *_: None)


def first_action(t, mass, shock):
    return mass.new_tensor([1, 0])


def wet_run(length, horizon, chance=0.05, n_shocks=2, dtype=F64):
    """The first action loses 1 after a run of the last shock. Return the game, and that action's expected loss."""
    run, eye = torch.arange(length + 1), torch.eye(length + 1, dtype=dtype)
    moves = Fn(lambda m, t, flow, z: eye[(run + 1).clamp(max=length) * (z[..., None] == n_shocks - 1)].unsqueeze(-2))
    loss = Fn(lambda m, *_: eye[-1, :, None] * torch.tensor([-1, 0]))
    row = torch.tensor([(1 - chance) / (n_shocks - 1)] * (n_shocks - 1) + [chance], dtype=dtype)
    game = mf.Game(loss, moves, eye[0], horizon, 2, shocks=mf.Shocks(row, row.expand(n_shocks, -1)))
    return game, (horizon - length) * chance**length


RARE = [(4, 24), (1, 22, 1e-8, 2, torch.float32), (1, 5, 1e-6, 101)]


@settings(max_examples=15)
@given(plain.games())
def test_the_bound_is_exact_on_a_small_tree(game):
    policy = plain.reader(game)
    exact, found = plain.score(game, plain.from_module(policy))[0].item(), mf.exploitability_bound(game, policy)
    assert found.exact
    assert exact - 1e-10 <= found.lower <= exact <= found.upper + 1e-15 <= exact + 1e-10


@pytest.mark.parametrize("options", RARE, ids=str)
def test_the_bound_is_exact_on_a_huge_tree_whose_histories_lead_to_few_crowds(options):
    game, loss = wet_run(*options)
    found = mf.exploitability_bound(game, first_action)
    assert found.exact
    assert 0.9999 * loss < found.lower <= loss <= found.upper < 1.0001 * loss


@pytest.mark.parametrize("options", RARE, ids=str)
def test_a_sample_sees_rare_histories(options, sampling):
    game, loss = wet_run(*options)
    found = mf.exploitability_bound(game, first_action)
    middle, half = (found.upper + found.lower) / 2, (found.upper - found.lower) / 2
    assert not found.exact
    assert found.lower > 0
    assert abs(loss - middle) < 2 * half  # twice as wide, to hang on no seed


@pytest.mark.parametrize("options", [{"coupled": True, "terminal": True}, {"masked": True, "populations": 2}], ids=str)
def test_a_sampled_bound_is_near_the_exact_value(options, sampling):
    policy = plain.reader(game := plain.make(3, 4, 3, discount=0.7, **options))
    exact, found = plain.score(game, plain.from_module(policy))[0].item(), mf.exploitability_bound(game, policy)
    assert 0.9 * exact <= found.lower <= 1.01 * exact
    assert 0.99 * exact <= found.upper <= 1.1 * exact


def test_the_bound_covers_the_exact_value_even_with_few_paths_and_a_rare_shock(monkeypatch, sampling):
    monkeypatch.setattr(bound, "_MOST", 32)
    game = mf.games.moving_bar(6, 9, [[0.9, 0.095, 0.005], [0.3, 0.7, 0], [0, 0.1, 0.9]])
    policy = plain.reader(game)
    exact = plain.score(game, plain.from_module(policy))[0].item()
    bounds = [mf.exploitability_bound(game, policy, seed=seed) for seed in range(60)]
    assert sum(not x.lower <= exact <= x.upper for x in bounds) <= 6  # at 95%, more has a chance of 3%
    assert len({x.upper for x in bounds}) == 60


@pytest.mark.parametrize("horizon", [3, 25])
def test_a_crowd_that_leaves_its_grid_is_refused_once_training_has_ended(horizon, tmp_path):
    drift = mf.Dynamics(mf.Grid([0.0, 1.0]), lambda t, flow, shock: (3.0 * shock)[..., None, None, None, None])
    game = mf.Game(
        Fn(lambda m, t, flow, z: -flow), drift, [1, 0], horizon, 2, shocks=mf.Shocks([0.5] * 2, [[0.5] * 2] * 2)
    )
    with pytest.raises(ValueError, match="agents leave the grid"):
        fit(learner := mf.MasterLearner(game), 1, logger=TensorBoardLogger(tmp_path), max_steps=2, log_every_n_steps=1)
    assert learner.global_step == 2


def test_it_scores_the_starts_of_a_dataloader_and_refuses_to_train_on_them():
    learner, starts = mf.MasterLearner(mf.games.congestion(3)), torch.eye(6, dtype=F64)[[0, 3, 4]]
    trainer, loader = fit(learner, 1, max_steps=1), DataLoader(TensorDataset(starts), 2)
    gaps = [mf.exploitability(mf.games.congestion(3, initial=x), learner.policy).item() for x in starts]
    with warnings.catch_warnings(action="ignore", category=PossibleUserWarning):  # of a loader without workers
        assert list(trainer.test(learner, loader, verbose=False)[0].values()) == pytest.approx([sum(gaps) / 3] * 2)
        with pytest.raises(ValueError, match=r"would go unused.*starts="):
            lightning.Trainer(accelerator="cpu", logger=False, max_epochs=1, enable_checkpointing=False).fit(
                learner, loader
            )


@pytest.mark.parametrize("every", [1, 2])
@pytest.mark.filterwarnings("ignore:.*does not have many workers", "ignore:Be aware that when using `ckpt_path`")
def test_it_validates_on_held_out_starts_while_it_trains_and_learns_the_same(every, tmp_path):
    game, held_out = mf.games.moving_bar(2, 6), torch.eye(6, dtype=F64)[[0, 3, 4]]

    def run(*callbacks, ckpt_path=None, **options):
        learner = mf.MasterLearner(game, Own() if ckpt_path else copy.deepcopy(network))
        trainer = lightning.Trainer(
            max_epochs=4, limit_train_batches=3, check_val_every_n_epoch=every, callbacks=list(callbacks), **options
        )
        trainer.fit(learner, val_dataloaders=DataLoader(held_out, 2), ckpt_path=ckpt_path)
        return learner, trainer

    network, quiet = Own(), {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    keep = ModelCheckpoint(tmp_path / "kept", "{epoch}", monitor="val/upper_bound", save_top_k=-1)
    learner, trainer = run(keep, logger=(logger := TensorBoardLogger(tmp_path)), log_every_n_steps=1, **quiet)
    logged = EventAccumulator(logger.log_dir).Reload().Scalars("val/upper_bound")
    gaps = [mf.exploitability(replaced(game, initial=x), learner.policy).item() for x in held_out]
    assert [x.step + 1 for x in logged] == list(range(3 * every, 13, 3 * every))
    assert keep.current_score.item() == pytest.approx(logged[-1].value) == pytest.approx(sum(gaps) / 3, rel=1e-4)

    fit(unwatched := mf.MasterLearner(game, copy.deepcopy(network)), 4, limit_train_batches=3)
    quiet |= {"logger": False, "enable_checkpointing": False}
    resumed, _ = run(ckpt_path=tmp_path / "kept" / "epoch=1.ckpt", **quiet)
    assert [differences(x.state_dict(), learner.state_dict()) for x in (unwatched, resumed)] == [[], []]
    _, stopped = run(EarlyStopping("val/upper_bound", stopping_threshold=1e9), **quiet)
    assert stopped.current_epoch == every
    for stage, score in {"val": trainer.validate, "test": trainer.test}.items():
        assert set(*score(learner, verbose=False)) == {f"{stage}/lower_bound", f"{stage}/upper_bound"}


def test_without_held_out_starts_only_a_subclass_is_validated():
    class Watched(mf.MasterLearner):
        def validation_step(self, *_):
            self.log("own", 1.0)

    for kind, expected in {mf.MasterLearner: set(), Watched: {"own"}}.items():
        trainer = fit(kind(mf.games.congestion(2)), 1, limit_train_batches=1)
        assert set(trainer.callback_metrics) - {"upper_bound", "temperature"} == expected


def test_without_shocks_and_for_a_table_the_bound_is_exact():
    game = random_games.make(0, coupled=True, masked=True, terminal=True, discount=0.8)
    for policy in (plain.reader(game), random_games.policy_for(game)):
        found, exact = mf.exploitability_bound(game, policy), mf.exploitability(game, policy).item()
        assert (found.lower, found.upper) == pytest.approx((exact, exact))


def test_rewards_need_not_be_finite_where_nobody_can_be():
    reward = Fn(lambda m, t, flow, shock: -(1 + shock)[..., None, None] * flow.sum(-1, keepdim=True).log())
    walk = Fn(lambda m, *_: torch.eye(3)[:2].expand(3, 2, 3))
    game = mf.Game(reward, walk, [0.5, 0.5, 0], 3, 2, shocks=mf.games.moving_bar(3).shocks)
    exact = mf.exploitability(game, policy := plain.reader(game)).item()
    assert mf.exploitability_bound(game, policy).upper == pytest.approx(exact)


def test_the_control_variate_has_the_mean_0_and_ignores_the_values_of_paths_that_are_held_out():
    generator = torch.Generator().manual_seed(0)
    masses, noise = torch.rand(2, 32, 4, generator=generator, dtype=F64)
    masses[-2:], shocks, probabilities = 0.5, torch.arange(32) % 2, torch.tensor([0.25, 0.75]).expand(32, 2)
    values = (3 * shocks.unsqueeze(-1) + masses + 0.01 * noise)[None]
    expected, (control,) = critic.guesses(torch.ones(1, 30), 0, masses, probabilities, shocks, values)
    torch.testing.assert_close(expected[0, -1], masses[-1] + 3 * 0.75, atol=0.05, rtol=0)
    torch.testing.assert_close(0.25 * control[-2], -0.75 * control[-1])
    changed = values.index_fill(1, torch.tensor(31), 9)
    assert torch.equal(control, critic.guesses(torch.ones(1, 30), 0, masses, probabilities, shocks, changed)[1][0])


@pytest.mark.parametrize(
    ("game", "options"),
    [
        (plain.make(8, 4, 3, coupled=True, terminal=True, discount=0.8), {}),
        (plain.make(9, kind="moving", populations=2, masked=True), {"state_features": [0, 1, 2]}),
        (mf.games.moving_bar(3, 6), {"policy": Own()}),
    ],
)
def test_it_learns_an_equilibrium_and_leaves_the_game_alone(game, options):
    before = {name: x.clone() for name, x in game.requires_grad_().state_dict().items()}
    fit(learner := mf.MasterLearner(game, **options), 5)
    assert share_left(game, learner.policy.double().eval()) < 0.15
    assert differences(before, game.state_dict()) == []


def test_one_policy_serves_starts_that_it_never_saw():
    starts = torch.randn(41, 6, generator=torch.Generator().manual_seed(0), dtype=F64).softmax(-1)
    fit(learner := mf.MasterLearner(mf.games.congestion(4), starts=starts), 4)
    game = mf.games.congestion(4, initial=[0.3, 0.1, 0.05, 0.15, 0.2, 0.2])
    assert mf.exploitability(game, learner.policy) < 0.15 * mf.exploitability(game, torch.ones(game.shape) / 3)


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_run_resumes_exactly_and_its_checkpoint_opens_as_a_module(own, tmp_path):
    game, path = mf.games.moving_bar(2, 6), tmp_path / "epoch=0.ckpt"

    def make(seed):
        return (
            mf.MasterLearner(game, Own(), seed=seed)
            if own
            else mf.MasterLearner(game, state_features=range(6), seed=seed)
        )

    keep = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    fit(whole := make(1), 2, keep, enable_checkpointing=True)
    fit(resumed := make(2), 2, ckpt_path=path)
    assert differences(whole.state_dict(), resumed.state_dict()) == []
    given, arguments = {"policy": Own()} if own else {}, (torch.tensor(1), game.initial.float(), torch.tensor(0))
    opened = mf.load_policy(tmp_path / "epoch=1.ckpt", **given)
    assert torch.equal(opened(*arguments), whole.policy.eval()(*arguments))
    again = mf.MasterLearner.load_from_checkpoint(tmp_path / "epoch=1.ckpt", game=game, **given)
    assert (again.seed, differences(again.state_dict(), whole.state_dict())) == (1, [])
    with pytest.raises(ValueError, match="checkpoint: is from a game with"):
        fit(mf.MasterLearner(mf.games.moving_bar(3, 6)), 2, ckpt_path=path)
    with pytest.raises(ValueError, match="checkpoint: is not that of a MFOML"):
        fit(mf.MFOML(mf.Population(game, 5)), 2, ckpt_path=path)


def test_it_logs_the_bound_and_pictures_without_a_tree(tmp_path):
    learner = mf.MasterLearner(mf.games.moving_bar(24, 3))
    trainer = fit(
        learner, 2, logger=(logger := TensorBoardLogger(tmp_path)), limit_train_batches=10, log_every_n_steps=5
    )
    events = EventAccumulator(logger.log_dir).Reload()
    assert len(events.Scalars("upper_bound")) == len(events.Images("policy")) == len(events.Images("flow")) == 2
    (scores,) = trainer.test(learner, verbose=False)
    assert 0 < scores["test/lower_bound"] < scores["test/upper_bound"]


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, F64])
def test_the_ready_policy_takes_masses_in_any_dtype(dtype):
    table = mf.MasterLearner(mf.games.moving_bar(3, 6)).policy(2, torch.ones(4, 6, dtype=dtype) / 6, 1)
    torch.testing.assert_close(table, torch.ones(4, 6, 3, dtype=dtype) / 3)


BAR = mf.games.moving_bar(2, 6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.MasterLearner(mf.games.bus_engines()), "MasterLearner: needs a finite horizon"),
        (lambda: mf.MasterLearner(BAR, nn.Linear(6, 3)), r"policy: takes \(input\). With shocks"),
        (lambda: mf.MasterLearner(mf.games.sis(), Own()), r"Without shocks, it is called as policy\(t, mass\)"),
        (lambda: mf.MasterLearner(BAR, plain.reader(BAR)), "with trainable parameters"),
        (lambda: mf.MasterLearner(BAR, Own(), state_features=range(6)), "would go unused"),
        (lambda: mf.MasterLearner(BAR, state_features=range(5)), r"state_features: expected shape \[S, D\] = \[6, D\]"),
        (lambda: mf.MasterLearner(BAR, starts=BAR.initial), r"starts: expected shape \[M, 6\]"),
        (lambda: mf.MasterLearner(BAR, starts=torch.ones(2, 6)), "starts: probabilities at start 0 sum to 6"),
        (lambda: mf.MasterLearner(BAR).policy(0, BAR.initial), "shock: this policy is of a game with 2 shocks"),
        (lambda: mf.MasterLearner(BAR).policy(2, BAR.initial, 0), "t: 2 is outside 0..1"),
    ],
)
def test_faults_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
