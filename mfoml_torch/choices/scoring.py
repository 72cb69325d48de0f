"""Climbing the likelihood by Fisher's scoring, with the damping of Levenberg and Marquardt.

For rewards that are linear in the parameters, in a game of one step, this is Newton's method.
"""

from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from mfoml_torch.choices.information import FLAT, Information, size_of
from mfoml_torch.choices.likelihood import Logits, as_vector, assign, log_likelihood, trainable
from mfoml_torch.choices.slopes import slopes_of
from mfoml_torch.core import checks
from mfoml_torch.core.modes import NoGradient
from mfoml_torch.solvers.solution import NotConverged

# A parameter that runs off gains one digit of probability in about two steps, and other fits need far fewer.
_MAX_STEPS = 200
# The scaled information has a diagonal of about 1/2. Past the upper limit, a step changes nothing.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, FLAT**2 / 100, 1e10
# A product of two random numbers has the right sign half of the time.
_WAKING_TRIES = 8
# What a game raises at parameters that it cannot have, such as a probability above 1.
_OUT_OF_BOUNDS = (ValueError, NotConverged, NoGradient)


@dataclass(frozen=True)
class Point:
    """Values `[K]` of the trainable parameters, with their `logits`, the `source` of those and the mean likelihood."""

    values: Tensor
    source: Logits
    logits: Tensor
    height: float


class Climb:
    """Moves the trainable parameters of a float64 game to the top of the likelihood of `counts`.

    Attributes:
        here: The best point so far.
        first, information: At the start, and there.
        obstacle: Why the game refused a step from there, if it did.
    """

    def __init__(self, source: Logits, counts: Tensor) -> None:
        self.parameters, self.shares, self.rows = trainable(source.game), counts / counts.sum(), counts.any(-1)
        values = as_vector(self.parameters)
        way_out = "Use mf.InverseGame for so many parameters."
        checks.check_size("fit_game", (max(counts[self.rows].numel(), len(values)), len(values)), way_out)
        self.here = self._point(source, values)
        self.first = self.information = self._information(self.here, None)
        self.steps = 0
        self.obstacle: Exception | None = None

    @property
    def rounding(self) -> float:
        """The least change of the mean log-likelihood that can be told from rounding, with room for long sums."""
        return 8 * torch.finfo(torch.float64).eps * size_of(self.shares, self.here.logits).item()

    def run(self) -> None:
        """Climb until nothing is left to gain, or no step gains."""
        self._climb()
        while self.steps < _MAX_STEPS and (self._try_own_scale() or self._try_waking()):
            pass

    def _try_own_scale(self) -> bool:
        """Climb on in directions that may only seem flat, by the scale that a wild start has left."""
        before, fresh = (self.here, self.information, self.obstacle), self.information.afresh()
        if fresh.n_flat >= self.information.n_flat:
            return False
        self.information = fresh
        self._climb()
        at_a_top = self.information.remaining() <= 100 * self.rounding and self.information.n_flat == fresh.n_flat
        if at_a_top or self.here.height > before[0].height + 10 * FLAT:
            return True
        self.here, self.information, self.obstacle = before
        return False

    def _try_waking(self) -> bool:
        """Try small values for parameters that change nothing here, as a and b in a·b at 0, or in a full sigmoid."""
        idle, generator = self.information.idle, torch.Generator().manual_seed(self.steps)
        for _ in range(_WAKING_TRIES if idle.any() else 0):
            small = 0.1 * torch.randn(len(idle), generator=generator).to(self.here.values)
            values = torch.where(idle, small, self.here.values)
            with suppress(*_OUT_OF_BOUNDS):
                if (there := self._point(self.here.source, values)).height > self.here.height + 10 * FLAT:
                    self.information, self.here, self.steps = self._information(there, None), there, self.steps + 1
                    self._climb()
                    return True
        return False

    def _climb(self) -> None:
        damping = _FIRST_DAMPING
        while self.steps < _MAX_STEPS and damping < _MOST_DAMPING:
            last = self.information.remaining() <= self.rounding
            try:
                moved = self._try_step(damping)
            except _OUT_OF_BOUNDS as error:
                moved, self.obstacle = False, error
            if last:
                break
            damping = max(damping / 10, _LEAST_DAMPING) if moved else damping * 5

    def _try_step(self, damping: float) -> bool:
        """Take a step if it gains a good part of what the information promises."""
        here, (step, slope, curvature) = self.here, self.information.step(damping)
        there = self._point(here.source, here.values + step)
        gain = there.height - here.height
        if not gain + self.rounding >= (slope - curvature / 2) / 4:
            return False
        # Where the game fits badly, the information is not the curvature, which a parabola along the step then tells.
        if gain > 100 * self.rounding and abs(2 * (slope - gain) - curvature) > slope / 4:
            length = slope / max(2 * (slope - gain), slope / 2)
            there = max(there, self._point(here.source, here.values + length * step), key=lambda point: point.height)
        self.information = self._information(there, self.information.scale)
        self.here, self.steps, self.obstacle = there, self.steps + 1, None
        return True

    def _point(self, source: Logits, values: Tensor) -> Point:
        assign(self.parameters, values)
        source = source.branch()  # a step that is given up must not lead the next to another equilibrium
        logits = source().detach()
        return Point(values, source, logits, log_likelihood(logits, self.shares).item())

    def _information(self, point: Point, scale: Tensor | None) -> Information:
        assign(self.parameters, point.values)
        slopes = slopes_of(point.source, self.rows)
        return Information.of(self.shares[self.rows], point.logits[self.rows], slopes, point.values, scale)
