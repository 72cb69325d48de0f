"""What people do with a LightningModule, where `MFOML` has its own way."""

from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import (
    EMAWeightAveraging,
    GradientAccumulationScheduler,
    LambdaCallback,
    LearningRateFinder,
    StochasticWeightAveraging,
)
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.optim import SGD, lr_scheduler

import mfoml_torch as mf
from tests import reference
from tests.training import differences, fit

GAME = mf.games.congestion(3, 4)


class Net(nn.Module):
    """A float32 reward that starts from 0."""

    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(4, 4)
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(self.linear.bias)

    def forward(self, t, flow):
        return self.linear(flow.sum(-1)).unsqueeze(-1)


def neural(reward=None, kind=mf.MFOML, **options):
    options = {"fit_steps": 4, "episodes": 3, "observe": "all", **options}
    return kind(mf.Population(GAME, 10), mf.MirrorDescent(0.1), reward=Net() if reward is None else reward, **options)


def weights(learner):
    return parameters_to_vector(learner.model.parameters()).detach()


def test_mixed_precision_rounds_the_networks_steps_and_still_learns():
    game, seen = mf.games.congestion(3, 4).to(torch.float32), set()
    env, reward = mf.Population(game, 50), mf.MonotoneReward()
    learner = mf.MFOML.model_based(env, reward=reward, transition=mf.MLPTransition(), fit_steps=40)
    reward.head.register_forward_hook(lambda module, _, output: seen.add((module.training, output.dtype)))
    fit(learner, 2, monitor := mf.RegretMonitor(game), precision="bf16-mixed")
    assert {training for training, dtype in seen if dtype == torch.bfloat16} == {True}
    assert monitor.exploitabilities[-1] < monitor.regrets[0] / 20 / 2


@pytest.mark.parametrize("make", [mf.MFOML, mf.MFOML.model_based], ids=["tables", "linear"])
def test_mixed_precision_changes_nothing_where_no_network_is_trained(make):
    plain, mixed = (make(mf.Population(mf.games.congestion(3, 4).to(torch.float32), 10)) for _ in range(2))
    fit(plain, 2)
    fit(mixed, 2, precision="bf16-mixed")
    assert differences(mixed.state_dict(), plain.state_dict()) == []


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        (lambda o: lr_scheduler.StepLR(o, 1, 0.5), [8, 4, 4, 2, 2, 1]),
        (
            lambda o: {
                "scheduler": lr_scheduler.ReduceLROnPlateau(o, factor=0.5, patience=0, threshold=0.99),
                "monitor": "reward_loss/fresh",
            },
            [8, 4, 8, 4, 4, 2],
        ),
    ],
    ids=["each iteration", "on a plateau"],
)
def test_a_scheduler_sets_the_rate(schedule, expected):
    class Scheduled(mf.MFOML):
        def configure_optimizers(self):
            optimizer = SGD(self.model.parameters(), lr=0.008)
            optimizer.register_step_pre_hook(lambda *_: rates.append(1000 * optimizer.param_groups[0]["lr"]))
            scheduler = schedule(optimizer)
            return {"optimizer": optimizer, "lr_scheduler": scheduler}

    rates = []
    fit(neural(kind=Scheduled, fit_steps=2), 3)
    assert rates == pytest.approx(expected)


def test_an_optimizer_step_that_would_never_end_an_iteration_is_refused():
    class Forgetful(mf.MFOML):
        def optimizer_step(self, epoch, index, optimizer, closure):
            optimizer.step(closure=closure)

    with pytest.raises(TypeError, match=r"call super\(\)\.optimizer_step"):
        fit(neural(kind=Forgetful), 1)


def test_each_of_the_fit_steps_accumulates_its_minibatches():
    def count(module, inputs, output):
        rows.append(len(inputs[0]) if output.requires_grad else 0)

    learner, rows, at_steps = neural(fit_steps=2, batch_size=8), [], []
    learner.model.reward.register_forward_hook(count)
    watch = LambdaCallback(on_before_optimizer_step=lambda *_: at_steps.append(sum(rows)))
    fit(learner, 2, watch, accumulate_grad_batches=3)
    assert (at_steps, learner.iteration) == ([24, 48, 72, 96], 2)


@pytest.mark.parametrize("averaging", [EMAWeightAveraging, partial(StochasticWeightAveraging, 0.1, 1)])
def test_weight_averaging_leaves_alone_what_update_fits(averaging):
    class Counting(Net):
        def update(self, experience):
            self.linear.bias += 1

    plain, averaged = (mf.MFOML(mf.Population(GAME, 10), reward=Counting().requires_grad_(False)) for _ in range(2))
    fit(plain, 3)
    fit(averaged, 3, averaging())
    assert differences(averaged.state_dict(), plain.state_dict()) == []


def test_compiled_estimators_learn_alike_and_share_checkpoints_with_plain_ones(tmp_path):
    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    def compiled():
        modules = (torch.compile(module, backend=backend) for module in (Net(), mf.TabularTransition()))
        return neural(next(modules), transition=next(modules))

    graphs, path = [], tmp_path / "run.ckpt"
    torch.compiler.reset()
    fit(unbroken := neural(), 2)
    fit(first := compiled(), 1).save_checkpoint(path, weights_only=False)
    assert len(graphs) == 1  # for the minibatches, and none for the solver's many shapes
    assert torch.equal(parameters_to_vector(mf.load_model(path, reward=Net()).parameters()), weights(first))
    for resumed in (neural(), compiled()):
        fit(resumed, 2, ckpt_path=path)
        assert torch.equal(resumed.policy, unbroken.policy)
        assert torch.equal(resumed.model.transition.counts, unbroken.model.transition.counts)


@pytest.mark.parametrize(("stage", "prefix"), [("validate", "val"), ("test", "test")])
def test_validate_and_test_score_the_policy_and_learn_nothing(stage, prefix):
    fit(unbroken := neural(optimizer=partial(SGD, lr=0.1)), 3)
    trainer = fit(learner := neural(optimizer=partial(SGD, lr=0.1)), 2, mf.RegretMonitor(GAME))
    (metrics,) = getattr(trainer, stage)(learner, verbose=False)
    assert metrics[f"{prefix}/exploitability"] == pytest.approx(reference.exploitability(GAME, learner.policy))
    assert {f"{prefix}/{name}" for name in ("mean_return", "reward_loss", "model_exploitability")} < set(metrics)
    fit(learner, 1)
    assert differences(learner.state_dict(), unbroken.state_dict()) == []


def test_fit_validates_only_for_a_subclass_that_asks():
    class Validating(mf.MFOML):
        def validation_step(self, *arguments):
            super().validation_step(*arguments)

    for kind in (mf.MFOML, Validating):
        assert ("val/mean_return" in fit(neural(kind=kind), 1).callback_metrics) == (kind is Validating)


@pytest.mark.filterwarnings("ignore")
def test_a_fit_goes_on_after_the_learning_rate_finder(tmp_path):
    """The finder removes all callbacks for a while."""
    learner = neural()
    learner.lr = 0.01
    fit(learner, 2, LearningRateFinder(num_training_steps=6, update_attr=False), default_root_dir=tmp_path)
    assert (learner.iteration, learner.episodes_played) == (2, 6)


@pytest.mark.filterwarnings("ignore:When using `Trainer.accumulate")
@pytest.mark.parametrize(
    "callback",
    [
        GradientAccumulationScheduler({0: 4, 1: 1, 2: 2}),
        LambdaCallback(
            on_train_epoch_start=lambda x, _: setattr(x, "accumulate_grad_batches", (4, 1, 2)[x.current_epoch])
        ),
    ],
    ids=["the scheduler", "one's own"],
)
def test_accumulation_that_changes_between_iterations_keeps_the_fit_steps(callback):
    class Hooked(mf.MFOML):
        def on_train_epoch_start(self):
            batches.append(0)

        def on_train_batch_start(self, *_):
            batches[-1] += 1

    batches = []
    assert fit(neural(kind=Hooked), 3, callback).global_step == 12
    assert batches == [16, 4, 8]
