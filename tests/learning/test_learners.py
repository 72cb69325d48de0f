"""What people do with any LightningModule, done with each of the library's."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, LambdaCallback, ModelCheckpoint
from torch.nn.utils import parameters_to_vector
from torch.optim import SGD, lr_scheduler

import mfoml_torch as mf
from tests.learning.learners import KINDS, STEPS, loaded, make, train
from tests.training import differences

each_learner = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)


def weights(learner):
    return parameters_to_vector(x.double() for x in learner.parameters() if x.requires_grad).detach()


def with_sgd(kind, schedule=None):
    class Own(kind):
        def configure_optimizers(self):
            optimizer = SGD(self.parameters(), lr=1.0)
            schedulers = [schedule(optimizer, self.trainer)] if schedule else []
            return [optimizer], [{"scheduler": x, "interval": "step"} for x in schedulers]

    return make(kind, Own)


@each_learner
def test_an_optimiser_of_ones_own_steps_along_the_clipped_gradient(kind):
    before = weights(learner := with_sgd(kind))
    train(learner, max_steps=1, gradient_clip_val=1e-3)
    assert (weights(learner) - before).norm().item() == pytest.approx(1e-3, rel=1e-2)


@each_learner
def test_a_scheduler_knows_the_length_of_the_run(kind):
    def schedule(optimizer, trainer):
        total = trainer.estimated_stepping_batches
        optimizer.register_step_pre_hook(lambda *_: rates.append(optimizer.param_groups[0]["lr"]))
        return lr_scheduler.LambdaLR(optimizer, lambda step: 0.01 * (1 - step / total))

    rates, total = [], 3 * STEPS[kind]
    train(with_sgd(kind, schedule), 3)
    assert rates == pytest.approx([0.01 * (1 - step / total) for step in range(total)])


@each_learner
def test_a_step_takes_the_mean_of_the_accumulated_gradients(kind):
    learner, gradients = with_sgd(kind), []
    weight = next(x for x in learner.parameters() if x.ndim == 2)
    before, _ = weight.detach().clone(), weight.register_hook(lambda gradient: gradients.append(gradient.clone()))
    train(learner, max_steps=1, accumulate_grad_batches=2)
    assert len(gradients) == min(STEPS[kind], 2)
    torch.testing.assert_close(before - weight.detach(), sum(gradients))  # Lightning has divided each loss


@each_learner
@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_weight_averaging_touches_weights_alone_and_resumes(kind, tmp_path):
    def run(**options):
        callbacks = EMAWeightAveraging(decay=0.75), ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
        train(learner := make(kind), 2, *callbacks, enable_checkpointing=True, **options)
        return learner

    steps = []
    train(plain := make(kind), 2, LambdaCallback(on_train_batch_end=lambda _, x, *__: steps.append(weights(x))))
    averaged, average = run(), steps[0]
    for step in steps[1:]:
        average = 0.75 * average + 0.25 * step
    torch.testing.assert_close(weights(averaged), average, atol=1e-6, rtol=0)
    trained = {name for name, x in plain.named_parameters() if x.requires_grad}
    assert set() < set(differences(averaged.state_dict(), plain.state_dict())) <= trained
    assert differences(loaded(kind, tmp_path / "epoch=1.ckpt").state_dict(), averaged.state_dict()) == []
    assert differences(run(ckpt_path=tmp_path / "epoch=0.ckpt").state_dict(), averaged.state_dict()) == []


@each_learner
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_run_in_double_precision_loads_and_resumes_without_rounding(kind, tmp_path):
    saver = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    train(unbroken := make(kind), 2, saver, precision="64-true", enable_checkpointing=True)
    opened = loaded(kind, tmp_path / "epoch=1.ckpt")
    torch.testing.assert_close(opened.state_dict(), unbroken.state_dict(), rtol=0, atol=0)
    train(resumed := make(kind), 2, precision="64-true", ckpt_path=tmp_path / "epoch=0.ckpt")
    assert differences(resumed.state_dict(), unbroken.state_dict()) == []


@each_learner
def test_true_half_precision_is_refused_before_it_rounds_anything(kind):
    before = weights(learner := make(kind))
    with pytest.raises(ValueError, match=r"precision: 'bf16-true'.*Use 'bf16-mixed'"):
        train(learner, precision="bf16-true")
    assert torch.equal(weights(learner), before)


@each_learner
def test_unfreeze_undoes_freeze(kind):
    def trainable():
        return [name for name, x in learner.named_parameters() if x.requires_grad]

    learner = make(kind)
    before = trainable()
    learner.freeze()
    assert trainable() == []
    learner.unfreeze()
    assert trainable() == before


def test_two_ranks_share_the_work_hold_one_result_and_resume_exactly(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, Path(__file__).with_name("two_ranks.py"), tmp_path]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    for name, run in first.items():
        assert differences(run["state"], second[name]["state"]) == []
        assert (run["scores"], run.get("regret")) == (second[name]["scores"], second[name].get("regret"))
    for name, shares in (("tabular", (6, 3)), ("linear", (9, 6)), ("free", (9, 6)), ("neural", (9, 6))):
        assert (len(first[name]["seen"]), len(second[name]["seen"])) == shares
        assert not set(first[name]["seen"].flatten().tolist()) & set(second[name]["seen"].flatten().tolist())
    assert first["tabular"]["state"]["model.transition.counts"].sum() == 9 * 10 * 2  # episodes, agents and moves
    assert differences(second["resumed"]["state"], second["neural"]["state"]) == []
    assert first["master"]["seen"].shape == second["master"]["seen"].shape == (64,)
    assert not torch.equal(first["master"]["seen"], second["master"]["seen"])
    shares = [own["played"]["seen"] for own in (first, second)]  # the last states of the last epoch
    assert [len(x) for x in shares] == [2, 1]
    torch.testing.assert_close(
        *(
            x.flatten().sort().values
            for x in (first["played"]["state"]["replay.states"][:3, -1], torch.cat(shares).float())
        )
    )
    assert shares[1][0, 0] not in shares[0]
    assert all(first[name]["state"]["policy.last.weight"].any() for name in ("known", "played"))
    train(alone := make(mf.InverseGame), 3)
    torch.testing.assert_close(first["inverse"]["state"], dict(alone.state_dict()))
