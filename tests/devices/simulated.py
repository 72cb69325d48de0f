"""A second device, whose tensors hold real values and refuse to mix with the CPU's, as a GPU's do.

It is registered for a whole process, so `test_devices.py` runs this file in one of its own. It does each job on the
CPU and then elsewhere, and prints the jobs that failed or gave other figures.
"""

import sys
import traceback
import warnings
from contextlib import nullcontext
from unittest import mock

import lightning
import pandas as pd
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import mfoml_torch as mf
from mfoml_torch.continuous import deviation

_setup_privateuseone_for_python_backend("far")
CPU, FAR, aten = torch.device("cpu"), torch.device("far:0"), torch.ops.aten
TAKE_CPU_INDICES = aten.index.Tensor, aten.index_put_.default, aten.index_put.default
# Their results are Python's numbers, or have a size that depends on the values.
READ = aten.equal.default, aten.nonzero.default, aten.masked_select.default
waits = []  # all that has made the host wait for the device


class Far(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = values.shape, values.stride(), values.storage_offset()
        tensor = cls._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=FAR)
        tensor.near = values
        return tensor

    def tolist(self):
        waits.append("tolist")
        return self.near.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("NumPy takes tensors on the CPU only")
        waits.append("numpy")
        return self.near.numpy(force=True)

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        is_far = any(isinstance(x, Far) for x in tensors)
        may_mix = op == aten.copy_.default or (op in TAKE_CPU_INDICES and isinstance(args[0], Far))
        if is_far and not may_mix and any(x.ndim and not isinstance(x, Far) for x in tensors):
            raise RuntimeError(f"{op} got tensors of two devices")
        if kwargs.get("device") is not None:
            is_far, kwargs["device"] = kwargs["device"].type == FAR.type, CPU
        masks = op == aten.index.Tensor and any(x.dtype == torch.bool for x in tensors[1:])
        leaves = not is_far or (op == aten.copy_.default and not isinstance(args[0], Far))
        if (op in READ or masks or leaves) and any(isinstance(x, Far) for x in tensors):
            waits.append(str(op))
        if is_far and kwargs.get("generator") is not None:
            raise RuntimeError(f"{op} got a generator of the CPU")
        near_args, near_kwargs = tree_map_only(Far, lambda x: x.near, (args, kwargs))
        result = op(*near_args, **near_kwargs)
        if torch.Tag.inplace_view in op.tags and is_far:
            return return_and_correct_aliasing(op, args, kwargs, args[0])
        if op._schema.is_mutable:
            return kwargs.get("out", args[0]) if op._schema.returns else None
        return tree_map_only(torch.Tensor, Far, result) if is_far else result


class Simulating(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return Far.__torch_dispatch__(op, types, args, kwargs)


class FromLists(TorchFunctionMode):
    """Tensors are made from Python's data below the dispatcher, so this makes them on the CPU and moves them."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor):
            own = args[0].device if function is torch.Tensor.new_tensor else CPU
            if torch.device(kwargs.get("device") or own).type == FAR.type and not torch.is_tensor(args[-1]):
                return function(*args, **kwargs | {"device": CPU}).to(FAR)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], Far):
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            args = args[0], tuple(torch.tensor(x) if isinstance(x, list) else x for x in parts), *args[2:]
        return function(*args, **kwargs)


class FarAccelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def uniform(game):
    return game.initial.new_full(game.shape, 1 / game.n_actions)


def score(game):
    return mf.exploitability(game, uniform(game))


def solved(solver=None):
    return lambda game: mf.solve(game, solver, max_steps=3, strict=False).flow


def gradient(game):
    initial = game.initial.clone().requires_grad_()
    flow = mf.EquilibriumLayer(game, temperature=0.5)({"initial": initial}).flow
    return torch.autograd.grad(flow.square().sum(), initial)[0]


def played(game, **options):
    return torch.tensor(mf.play(mf.Population(game, 3, reward_noise=0.1, **options), uniform(game)).reward.tolist())


def fitted(game):
    counts = mf.read_counts(pd.DataFrame({"state": [0, 1, 2, 3, 4, 4], "action": [0, 0, 1, 0, 1, 0]}), game)
    return torch.as_tensor(mf.fit_game(game, counts).log_likelihood, device=CPU)


def trained(learner, device, **limit):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    strategy = SingleDeviceStrategy(device, FarAccelerator())
    lightning.Trainer(strategy=strategy, max_epochs=1, **limit, **quiet).fit(learner)
    return learner


def learned(game):
    return trained(mf.MFOML.model_based(mf.Population(game, 5), episodes=2), game.initial.device).policy


def learned_by_networks(game):
    learner = mf.MFOML.model_based(
        mf.Population(game, 5), episodes=2, reward=mf.MLPReward(), transition=mf.MLPTransition()
    )
    return trained(learner, game.initial.device).flow[0].sum(-1)


def sampled(game):
    return torch.as_tensor(mf.nash_conv(mf.Population(game, 40), uniform(game), episodes=20).upper)


def estimated(game):
    return mf.estimate(mf.play(mf.Population(game, 5), uniform(game), 3)).solution.flow


def mastered(game):
    policy = trained(mf.MasterLearner(game), game.initial.device, limit_train_batches=2).policy
    return torch.as_tensor(mf.exploitability_bound(game, policy).upper, device=CPU)


class NeverWaiting(mf.ContinuousLearner):
    def on_train_batch_end(self, outputs, batch, batch_idx):
        if not batch_idx:  # SOAP's eigenvectors make much of rounding, so later losses differ between devices
            self.first_loss = outputs["loss"]

    def optimizer_step(self, *arguments, **options):
        """Lightning runs `training_step` and the backward pass within this."""
        waits.clear()
        super().optimizer_step(*arguments, **options)
        assert waits == [], waits


def learned_with_real_actions(source):
    learner = trained(NeverWaiting(source), source.action_low.device, limit_train_batches=12)
    assert waits or source.action_low.device == CPU  # Lightning fetches the weights at the end, and that is seen
    assert 0 < learner.policy.last.weight.abs().max() < 1
    return learner.first_loss


@mock.patch.multiple(deviation, _STEPS=2, _CROWDS=2, _ROUNDS=1, _FITS=2, _ASCENTS=2)
def deviated(source):
    gain = mf.deviation_gain(source, lambda t, state, noise: noise - state[..., :1], episodes=4)
    return torch.tensor(gain.estimate, device=CPU)


def real():
    return mf.games.liquidation(horizon=2)


def finite():
    return mf.games.sis(horizon=3)


def users_own():
    reward = torch.nn.Module()
    reward.appeal = torch.nn.Parameter(torch.tensor([[1.0], [0.0]]))
    reward.forward = lambda t, flow: reward.appeal - flow.sum(-1, keepdim=True)
    transition = torch.nn.Module()
    transition.forward = lambda t, flow: torch.eye(2, device=flow.device).expand(2, 2, 2)
    return mf.Game(reward, transition, [0.5, 0.5], 2, 2, action_mask=[[True, True], [True, True]])


def stationary():
    return mf.games.bus_engines(n=5)


def shocked():
    return mf.games.moving_bar(2, n=4)


JOBS = {
    "build a random game": (lambda: mf.games.garnet(2), score),
    "solve a user's game": (users_own, solved()),
    "score a stationary game": (stationary, score),
    "solve": (finite, solved()),
    "solve by Newton's method": (finite, solved(mf.Newton())),
    "solve by projection": (finite, solved(mf.FBS(0.1))),
    "solve a stationary game": (stationary, solved(mf.Newton())),
    "solve several populations": (lambda: mf.games.predator_prey(horizon=2, n=2), solved()),
    "solve on a grid": (lambda: mf.games.aiyagari(n=4), solved()),
    "solve with shocks": (shocked, solved(mf.Newton())),
    "differentiate": (finite, gradient),
    "plan": (finite, lambda game: mf.social_optimum(game).flow),
    "play": (finite, played),
    "play from given states": (finite, lambda game: played(game, initial_states=[0, 1, 1])),
    "play with shocks": (shocked, played),
    "audit": (finite, lambda game: torch.as_tensor(mf.nash_conv(mf.Population(game, 3), uniform(game)).upper)),
    "fit choices": (stationary, fitted),
    "learn": (finite, learned),
    "learn with networks": (finite, learned_by_networks),
    "audit by sampling": (lambda: mf.games.random_linear(horizon=2, n=6), sampled),
    "estimate": (finite, estimated),
    "learn a master policy": (shocked, mastered),
    "solve with real actions": (real, learned_with_real_actions),
    "learn with real actions": (real, lambda game: learned_with_real_actions(mf.Population(game, 10))),
    "deviate in a game": (real, deviated),
    "deviate by play": (real, lambda game: deviated(mf.Population(game, 10))),
}


def elsewhere(make, job, place):
    """Do a job with the game on the far device, with that as the default device, or both."""
    with Simulating(), FromLists(), FAR if "default" in place else nullcontext():
        game = make()
        return job(game.to(FAR if "game" in place else CPU)).cpu()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for name, (make, job) in JOBS.items():
        expected = job(make())
        for place in sys.argv[1:]:
            try:
                torch.testing.assert_close(elsewhere(make, job, place), expected, rtol=1e-4, atol=1e-6)
            except Exception:
                print(f"{name} ({place}): {traceback.format_exc()}")
