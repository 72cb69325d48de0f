"""What users write: a reward and a transition of real states and actions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import eager, evaluating
from mfoml_torch.game.calling import floating_tensors, standing_in

# From `t` `[...]`, states `[..., N, D]` and noise `[..., N, K]` to actions `[..., N, K]`.
PolicyLike = Callable[[Tensor, Tensor, Tensor], Tensor]


class Crowd(NamedTuple):
    """A sample of the population: `states` `[..., M, D]`, and `actions` `[..., M, K]` unless the game has ended."""

    states: Tensor
    actions: Tensor | None = None


class ContinuousGame(nn.Module):
    """A game whose states are vectors of D real numbers, and whose actions are vectors of K within bounds.

    Its functions may be modules. Each gets the step `t`, long and with the leading shape `[...]`, the states
    `[..., N, D]` and actions `[..., N, K]` of some agents, and a `crowd` with `crowd.states` `[..., M, D]` and
    `crowd.actions` `[..., M, K]`. Those agents need not be part of the crowd, and must not affect each other.

    Args:
        reward: `reward(t, state, action, crowd)` gives `[..., N]`.
        transition: `transition(t, state, action, crowd, noise)` gives the next states `[..., N, D]`. `noise` is
            standard normal, of that shape, and each agent's own.
        initial: `initial(shape, generator)` gives first states `[*shape, D]`. Or a tensor `[M, D]` to draw from.
        horizon: T, the number of steps.
        action_low: `[K]`, finite.
        action_high: Likewise.
        discount: γ, by which each step counts less than the one before.
        terminal_reward: `terminal_reward(state, crowd)` gives `[..., N]`, paid after the last move. That crowd has no
            actions.

    Attributes:
        state_size: D.
    """

    action_low: Tensor
    action_high: Tensor

    def __init__(
        self,
        reward: Callable[..., Tensor],
        transition: Callable[..., Tensor],
        initial: Callable[..., Tensor] | TensorLike,
        horizon: int,
        action_low: TensorLike,
        action_high: TensorLike,
        *,
        discount: float = 1.0,
        terminal_reward: Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__()
        for name, function in {"reward": reward, "transition": transition, "terminal_reward": terminal_reward}.items():
            if not (callable(function) or (function is None and name == "terminal_reward")):
                raise TypeError(f"{name}: expected an nn.Module or a function, got {type(function).__name__}.")
        self.reward, self.transition, self.terminal_reward = reward, transition, terminal_reward
        self.horizon, self.discount = as_horizon("horizon", horizon), checks.real_number("discount", discount, above=0)
        for name, bound in zip(("action_low", "action_high"), as_bounds("", action_low, action_high), strict=True):
            self.register_buffer(name, bound)
        self.initial: Any
        if callable(initial):
            self.initial = initial
        else:
            self.register_buffer("initial", _as_sample(initial).to(self.action_low))
        self.state_size = 0
        self._try()

    def first_states(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Draw `[*shape, D]`, on the game's device and in its dtype."""
        if isinstance(self.initial, Tensor):
            rows = torch.randint(len(self.initial), shape, generator=generator, device=generator.device)
            return self.initial[rows.to(self.initial.device, non_blocking=True)]
        states = checks.as_floats("initial", self.initial(shape, generator))
        if states.shape[:-1] != shape or not states.shape[-1] or self.state_size not in (0, states.shape[-1]):
            expected = ", ".join(map(str, (*shape, self.state_size or "D")))
            raise ValueError(f"initial: expected shape [*shape, D] = [{expected}], got {list(states.shape)}.")
        return states.to(self.action_low, non_blocking=True)

    def rewards(self, t: Tensor, states: Tensor, actions: Tensor, crowd: Crowd) -> Tensor:
        """Return `reward` `[..., N]`, in the dtype of the states. Its shape is checked, and its values are not."""
        return called("reward", self.reward, states[..., 0], "[..., N]", t, states, actions, crowd)

    def moved(self, t: Tensor, states: Tensor, actions: Tensor, crowd: Crowd, noise: Tensor) -> Tensor:
        """Likewise return `transition` `[..., N, D]`."""
        return called("transition", self.transition, states, "[..., N, D]", t, states, actions, crowd, noise)

    def endings(self, states: Tensor, crowd: Crowd) -> Tensor:
        """Likewise return `terminal_reward` `[..., N]`, or 0."""
        if self.terminal_reward is None:
            return torch.zeros_like(states[..., 0])
        return called("terminal_reward", self.terminal_reward, states[..., 0], "[..., N]", states, crowd)

    @eager
    @torch.no_grad()
    def _try(self) -> None:
        """Follow two small crowds, and ask about other agents. Refuse results that mix up crowds or agents."""
        generator, like = torch.Generator().manual_seed(0), self.action_low
        with evaluating(self):
            states = self.first_states((2, 16), generator)
            self.state_size = states.shape[-1]
            checks.check_finite("initial", states, ("episode", "agent", "coordinate"))
            for step in range(min(self.horizon, 3)):
                shares = torch.rand(2, 16, len(like), generator=generator).to(like) / 5 + 0.4
                actions, t = torch.lerp(like, self.action_high, shares), torch.tensor([step, 0], device=like.device)
                noise = torch.randn(states.shape, generator=generator).to(like)
                crowd = Crowd(states, actions)
                _try_one("reward", f" at t={step}", self.rewards, t, states, actions, crowd)
                states = _try_one("transition", f" at t={step}", self.moved, t, states, actions, crowd, noise)
            _try_one("terminal_reward", "", self.endings, states, Crowd(states))

    def extra_repr(self) -> str:
        return f"horizon={self.horizon}, state_size={self.state_size}, action_size={len(self.action_low)}"


def called(name: str, function: Callable[..., Any], like: Tensor, letters: str, *arguments: Any) -> Tensor:
    """Return a user's result in the dtype of `like`, and refuse another shape. It never waits for the device."""
    own = floating_tensors(function) if isinstance(function, nn.Module) else {}
    cast = {key: x.to(like.dtype) for key, x in own.items() if x.dtype != like.dtype}
    result = standing_in(function, cast, lambda: function(*arguments))  # type: ignore[arg-type]
    if (result := checks.as_floats(name, result)).shape != like.shape:
        raise WrongShape(name, f"expected shape {letters} = {list(like.shape)}, got {list(result.shape)}.")
    return result.to(like)


class Function(nn.Module):
    """A plain function in the place of a module."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, *arguments: Any) -> Tensor:
        """Call it."""
        return self.function(*arguments)


def as_module(name: str, value: Any) -> nn.Module | None:
    """Return a module or None as it is, and a function as a module."""
    if not (value is None or callable(value)):
        raise TypeError(f"{name}: expected an nn.Module or a function, got {type(value).__name__}.")
    return value if isinstance(value, nn.Module | None) else Function(value)


class WrongShape(ValueError):
    """A function of this `name` has returned one."""

    def __init__(self, name: str, text: str) -> None:
        super().__init__(name, text)

    def __str__(self) -> str:
        return ": ".join(self.args)

    def at(self, where: str) -> ValueError:
        """Return the error with a place, such as " at t=2"."""
        return ValueError(f"{self.args[0]}{where}: {self.args[1]}")


def _try_one(name: str, where: str, function: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """Return the results for two crowds, if they are random or also those for a few agents of the first alone."""

    def alone(x: Any) -> Any:
        if isinstance(x, Crowd):
            return Crowd(x.states[0], None if x.actions is None else x.actions[0])
        return x[0] if x.ndim == 1 else x[0, :7]

    try:
        few, both = function(*map(alone, arguments)), function(*arguments)
    except WrongShape as error:
        raise error.at(where) from None
    except (RuntimeError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{name}: fails{where} with: {error} It must take any leading axes [...], which t has too, and a crowd of "
            "another size than the agents. At the end, that has no actions."
        ) from error
    checks.check_finite(f"{name}{where}", both, ("episode", "agent", "coordinate")[: both.ndim])
    if not (few - both[0, :7]).abs().max() <= 1e-3 * both.abs().max() and torch.equal(both, function(*arguments)):
        raise ValueError(
            f"{name}: an agent's result{where} changes with the other agents or crowds that it is called with. "
            "Read the population from crowd alone, along its axis -2."
        )
    return both


def as_horizon(name: str, value: Any) -> int:
    """Return a number of steps that is within the limit."""
    if (horizon := checks.whole_number(name, value)) > checks.MAX_HORIZON:
        raise ValueError(f"{name}: is {horizon:,}, above the limit of {checks.MAX_HORIZON:,}. Use longer steps.")
    return horizon


def as_bounds(prefix: str, low: Any, high: Any) -> tuple[Tensor, Tensor]:
    """Return the bounds `[K]` of the actions in float32, rounded inward. Messages put `prefix` before their names."""
    low, high = checks.as_floats(f"{prefix}action_low", low), checks.as_floats(f"{prefix}action_high", high)
    if low.ndim != 1 or low.shape != high.shape or not len(low):
        raise ValueError(
            f"{prefix}action_low, {prefix}action_high: expected a bound for each coordinate of an action, [K], "
            f"got shapes {list(low.shape)} and {list(high.shape)}."
        )
    least, most = low.detach().float(), high.detach().float()
    checks.check_finite(f"{prefix}action_low", least, ("coordinate",))
    checks.check_finite(f"{prefix}action_high", most, ("coordinate",))
    if (wrong := least >= most).any():
        (k,) = checks.first_true(wrong)
        raise ValueError(
            f"{prefix}action_low: must be below action_high, but they are {low[k]:g} and {high[k]:g} at coordinate {k}."
        )
    return torch.where(least < low, least.nextafter(most), least), torch.where(most > high, most.nextafter(least), most)


def _as_sample(initial: TensorLike) -> Tensor:
    sample = checks.as_floats("initial", initial).detach().clone()
    if sample.ndim != 2 or not sample.numel():
        raise ValueError(f"initial: expected a function, or first states [M, D], got shape {list(sample.shape)}.")
    checks.check_finite("initial", sample, ("agent", "coordinate"))
    return sample
