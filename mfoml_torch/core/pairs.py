"""Telling whether a transition returns its successors, before anything is sized as if it were dense."""

import copy
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensorMode

from mfoml_torch.core import checks
from mfoml_torch.core.calling import Looped, in_dtype
from mfoml_torch.core.grid import Dynamics
from mfoml_torch.core.modes import evaluating


def returns_successors(transition: nn.Module, initial: Tensor, n_actions: int, has_shocks: bool) -> bool:
    """Tell that of a transition whose dense result would not fit in memory, for a game's `initial`.

    So a copy is first called on tensors that have a shape and no entries.
    """

    def call(module: nn.Module) -> Any:
        flow = initial.new_full((*initial.shape, n_actions), 1 / (initial.shape[-1] * n_actions))
        if isinstance(module, Looped):
            return module.function(0, flow, *[0] * has_shocks)
        zero = initial.new_zeros((), dtype=torch.long)
        return in_dtype(module, flow.dtype)(zero, flow, *[zero] * has_shocks)

    if isinstance(transition, Dynamics):
        return True
    with suppress(Exception):  # as where it reads an entry
        twin = copy.deepcopy(transition)
        with FakeTensorMode(allow_non_fake_inputs=True):
            if not isinstance(call(twin), tuple):
                return False
    try:
        with torch.no_grad(), evaluating(transition):
            return checks.is_pair(call(transition))
    except Exception as error:
        way_out = f"{checks.SPARSE_ADVICE} A call to see whether it returns them failed: {error!r}"
        checks.check_size("a dense transition", (initial.numel(), n_actions, initial.shape[-1]), way_out)
        raise
