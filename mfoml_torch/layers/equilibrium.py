"""A game's equilibrium as a differentiable layer."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor, nn

from mfoml_torch.core import checks
from mfoml_torch.core.calling import evaluating, floating_tensors
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.evaluation import held_still, remembered
from mfoml_torch.core.game import Game, check_game, starting_from
from mfoml_torch.layers.implicit import with_gradients
from mfoml_torch.layers.logit import solve_logit
from mfoml_torch.solvers.driver import solve
from mfoml_torch.solvers.newton import Newton
from mfoml_torch.solvers.probing import Probe
from mfoml_torch.solvers.solution import Solution


class EquilibriumLayer(nn.Module):
    """Solves a game, and returns a `Solution` whose `flow` and `policy` carry gradients.

    Gradients reach all that the reward, the transition and the initial distribution depend on. They come from the
    equilibrium's own conditions, so their cost does not depend on the solver's steps. Each call starts from the last.

    Args:
        game: The game. Its parameters are the layer's.
        temperature: τ. Above 0, the result is the logit equilibrium, π = softmax(Q/τ) with soft values.
        tol: At τ = 0 the most exploitability, and above 0 the most |π − softmax(Q/τ)|. By default it is tight.

    Raises:
        NotConverged: From a call whose solve fell short.
        NoGradient: From `backward`, if the gradient does not exist there, or for a second derivative.
    """

    def __init__(self, game: Game, *, temperature: float = 0.0, tol: float | None = None) -> None:
        super().__init__()
        check_game(game)
        self.game, self.temperature = game, checks.real_number("temperature", temperature, at_least=0)
        self.tol = None if tol is None else checks.real_number("tol", tol, at_least=0)
        self._last_policy: Tensor | None = None

    def forward(self, parameters: Mapping[str, TensorLike] | None = None) -> Solution:
        """Return the equilibrium. `parameters` maps names of the game's tensors to stand-ins for this call."""
        like, stand_ins = self.game.initial, self._stand_ins({} if parameters is None else parameters)
        shaped = {f"game.{name}": x.expand_as(floating_tensors(self.game)[name]) for name, x in stand_ins.items()}
        with evaluating(self.game):
            solution = torch.func.functional_call(_Holder(self.game), shaped, (lambda: self._solve(stand_ins),))
        return replace(solution, policy=solution.policy.to(like), flow=solution.flow.to(like))

    def extra_repr(self) -> str:
        return f"temperature={self.temperature:g}"

    def _stand_ins(self, parameters: Mapping[str, TensorLike]) -> dict[str, Tensor]:
        if not isinstance(parameters, Mapping):
            raise TypeError(f"parameters: expected a dict from names to tensors, got {type(parameters).__name__}.")
        own = floating_tensors(self.game)
        # Copies, so that checking their gradients does not run the hooks of the user's own graph.
        stand_ins = {name: tensor.clone() for name, tensor in own.items() if tensor.requires_grad}
        for name, value in parameters.items():
            if name not in own:
                raise ValueError(f"parameters: the game has no tensor {name!r}. It has {', '.join(own)}.")
            tensor = checks.as_floats(name, value)
            if not checks.broadcasts(tensor.shape, own[name].shape):
                raise ValueError(f"{name}: expected shape {list(own[name].shape)}, got {list(tensor.shape)}.")
            stand_ins[name] = tensor.to(own[name].device, copy=True)
        return stand_ins

    def _solve(self, tensors: Mapping[str, Tensor]) -> Solution:
        game = starting_from(self.game, self.game.initial.double())
        with torch.no_grad():
            still = held_still(starting_from(game, game.initial.detach()))
            start = self._last_policy
            if start is not None:
                start = start.to(game.initial) if start.shape == game.shape else None
            if self.temperature:
                solution = solve_logit(still, self.temperature, self.tol, start)
            else:
                solution = _polished(still, solve(still, tol=self.tol, initial_policy=start))
        self._last_policy = solution.policy.clone()
        if not torch.is_grad_enabled():
            return solution
        policy, flow = with_gradients(game, still, solution.policy, self.temperature, tensors)
        return replace(solution, policy=policy, flow=flow)


class _Holder(nn.Module):
    """Lets `functional_call` keep stand-ins in a game while any function runs."""

    def __init__(self, game: Game) -> None:
        super().__init__()
        self.game = game

    def forward(self, function: Callable[[], Solution]) -> Solution:
        return function()


def _polished(game: Game, solution: Solution) -> Solution:
    """Go on toward rounding, since a gradient needs to know exactly which actions are in use."""
    probe = remembered(game, Probe)
    tol = 32 * game.horizon * probe.noise * probe.size
    if solution.exploitability <= tol:
        return solution
    more = solve(game, Newton(), tol=tol, max_steps=30, initial_policy=solution.policy, strict=False)
    later = [record._replace(seconds=record.seconds + solution.history[-1].seconds) for record in more.history[1:]]
    return replace(more, converged=True, steps=solution.steps + more.steps, history=solution.history + later)
