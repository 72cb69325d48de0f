"""Calling a game's modules at the shares of N agents, and refusing a jump there that rounding would decide.

Each entry of such a flow is the float nearest to k/N, so a threshold on one entry is exact. A sum of several is not:
0.2 + 0.4 is above 0.6.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.game.calling import Looped
from mfoml_torch.game.forms import Form, form_of
from mfoml_torch.game.game import Game

# Shares are moved by a little more than a float32 threshold is off, and by far less than one agent.
_NUDGE = 2e-7
# A change below this share of a result may be the rounding of a module that works in float32.
_NOISE = 1e-5


class Counted:
    """A `flat` game among agents in populations of these `sizes` `[P]`.

    Attributes:
        forms: Those of its reward and its transition, as the `given` game's modules show them at a `flow` `[T, S, A]`.
        overhead: What each flow costs, in operations on tensor entries, for modules that are called in a Python loop.
    """

    def __init__(self, given: Game, flat: FlatGame, flow: Tensor, sizes: Tensor) -> None:
        self.game, self.sizes, self.n_agents = flat, sizes, int(sizes.sum())
        self.overhead = 8000 * sum(isinstance(x, Looped) for x in (given.reward, given.transition))
        reward, terminal, transition = (form_of(given, x, flow) for x in ("reward", "terminal_reward", "transition"))
        self.forms = {"reward": max(reward, terminal), "transition": transition}
        self._rounds = any(size & (size - 1) for size in (*sizes.tolist(), self.n_agents))  # powers of 2 divide exactly

    def reward(self, t: Tensor, flow: Tensor, needed: Tensor, apart: bool = False) -> Tensor:
        """Return the rewards at flows `[B, S, A]`, finite where `needed`. If `apart`, each crowd is one entry."""
        rewards = self.game.finite_reward(t, flow, needed)
        self._check("reward", lambda *x: self.game.reward(*x).unsqueeze(-1), t, flow, needed, apart)
        return rewards

    def transition(self, t: Tensor, flow: Tensor) -> Tensor:
        """Return the kernels `[B, S, A, S or K]` at flows `[B, S, A]`."""
        kernels = self._tabulated(t, flow).expand(*flow.shape, -1)
        self._check("transition", self._tabulated, t, flow, flow > 0, False)
        return kernels

    def _tabulated(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.game.moves.tabulated(self.game.kernel(t, flow))

    def _check(
        self, name: str, module: Callable[..., Tensor], t: Tensor, flow: Tensor, needed: Tensor, apart: bool
    ) -> None:
        if self.forms[name] <= Form.CONTINUOUS or not self._rounds:
            return

        def change(size: Tensor | float) -> Tensor:
            """Return `[B, S, A]`, how far the results differ across a relative change of the flow, beyond noise."""
            # Equal counts move alike, since comparing them is exact. Others do not, so that their ratios move too.
            step = size * flow * (1 + (flow * self.n_agents * 0.618034).frac())
            return between(flow - step, flow + step)

        def between(*flows: Tensor) -> Tensor:
            below, above = (module(t, x).nan_to_num(0, 0, 0).expand(*flow.shape, -1) for x in flows)
            gaps, sizes = ((above - below).abs().amax(-1) * needed), above.abs().amax(-1) * needed
            return torch.where(gaps > _NOISE * (sizes + sizes.sum() / needed.sum()), gaps, 0)

        needed = needed.expand_as(flow)
        if not (rows := (gaps := change(_NUDGE)).flatten(1).any(1)).any():
            return
        t, flow, needed, gaps = (x[rows] for x in (t, flow, needed, gaps))
        faults = jumps = gaps > 0.75 * change(8 * _NUDGE)  # a steep slope would grow with the step
        if self.forms[name] == Form.THRESHOLDS:
            faults = between(flow.nextafter(0 * flow), flow.nextafter(2 * flow)) == 0
            ranks = (flow > 0).flatten(1).cumsum(1).view_as(flow) - 1
            # Any two entries differ in a bit of their ranks, so a jump that both decide shows in both halves.
            for bit in range(0 if apart else int(ranks.max()).bit_length()):
                one, other = (change(_NUDGE * ((ranks >> bit) % 2 == side).to(flow)) for side in (0, 1))
                faults |= torch.minimum(one, other) > gaps / 2
        if (faults := faults & jumps).any():
            row, *pair = checks.first_true(faults)
            paying, where = self.game.naming(int(t[row]), *pair)
            raise ValueError(
                f"{paying if name == 'reward' else name}: its value{where} jumps at a share that {self.n_agents} "
                "agents can hit exactly, so rounding would decide the result. Put the threshold between two whole "
                "numbers of agents, as in share < (seats + 0.5) / n_agents."
            )
