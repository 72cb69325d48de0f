"""Telling whether a transition returns its successors, before anything is sized as if it were dense."""

import copy
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensorMode

from mfoml_torch.core import checks
from mfoml_torch.core.calling import Looped, in_dtype
from mfoml_torch.core.grid import Dynamics
from mfoml_torch.core.modes import evaluating

_known: WeakKeyDictionary[nn.Module, bool] = WeakKeyDictionary()


def returns_successors(transition: nn.Module, initial: Tensor, n_actions: int) -> bool:
    """Tell that of a transition without a buffer of them, for a game's `initial`. One call shows it, and is remembered.

    If a dense result would not fit in memory, a copy is first called on tensors that have a shape and no entries.
    """

    def call(module: nn.Module) -> Any:
        flow = initial.new_full((*initial.shape, n_actions), 1 / (initial.shape[-1] * n_actions))
        if isinstance(module, Looped):
            return module.function(0, flow)
        return in_dtype(module, flow.dtype)(initial.new_zeros((), dtype=torch.long), flow)

    if isinstance(transition, Dynamics):
        return True
    if transition in _known:
        return _known[transition]
    if too_large := 8 * initial.numel() * n_actions * initial.shape[-1] > checks.MAX_BYTES:
        with suppress(Exception):  # as where it reads an entry
            twin = copy.deepcopy(transition)
            with FakeTensorMode(allow_non_fake_inputs=True):
                if not isinstance(call(twin), tuple):
                    return False
    try:
        with torch.no_grad(), evaluating(transition):
            _known[transition] = checks.is_pair(call(transition))
    except Exception as error:
        if too_large:
            way_out = f"{checks.SPARSE_ADVICE} A call to see whether it returns them failed: {error!r}"
            checks.check_size("a dense transition", (initial.numel(), n_actions, initial.shape[-1]), way_out)
        return False  # the caller's own call names the fault
    return _known[transition]
