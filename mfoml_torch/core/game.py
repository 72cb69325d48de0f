"""A game: a reward module, a transition module, and the checks on what they return."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from mfoml_torch.core import checks
from mfoml_torch.core.calling import Looped, evaluating, floating_tensors, in_dtype
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.kernels import compact
from mfoml_torch.core.labels import Labels


class Game(nn.Module):
    """A finite-horizon mean-field game with S states, A actions and T decisions.

    Both modules are called as `module(t, flow)`. `flow` `[..., S, A]` is the population's distribution over
    state-action pairs, and `t`, long, has exactly its leading shape. A result may leave out leading axes that
    it does not depend on. The transition is never called for the last step. A module may declare what it reads
    of the flow, as an attribute `depends_on`, which lets `nash_conv` be exact for many agents.

    Args:
        reward: Returns `[..., S, A]`, or `[..., S, 1]` if all actions earn the same.
        transition: Returns next-state probabilities `[..., S, A, S]`. With a long buffer `successors`
            `[S, A, K]` it is sparse, and returns their probabilities `[..., S, A, K]`.
        initial: The state distribution `[S]` at t = 0. The game is float32 if this and the modules' tensors
            are, and otherwise float64.
        horizon: T.
        n_actions: A.
        action_mask: Bools that broadcast to `[T, S, A]`, True where an action is allowed.
        state_shape, action_shape: The axes that the flat, row-major index stands for, for tables and plots.
        state_names, action_names: One name for each flat index.
    """

    initial: Tensor
    action_mask: Tensor | None
    memory: dict[Any, Any] | None = None  # only in a view that `held_still` made

    def __init__(
        self,
        reward: nn.Module,
        transition: nn.Module,
        initial: TensorLike,
        horizon: int,
        n_actions: int,
        *,
        action_mask: TensorLike | None = None,
        state_shape: Sequence[int] | None = None,
        action_shape: Sequence[int] | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        for name, module in (("reward", reward), ("transition", transition)):
            if not isinstance(module, nn.Module):
                raise TypeError(
                    f"{name}: expected an nn.Module, got {module!r}. Game.from_functions takes plain functions."
                )
        self.reward, self.transition = reward, transition
        self.horizon = checks.whole_number("horizon", horizon)
        self.n_actions = checks.whole_number("n_actions", n_actions)
        initial = checks.as_initial(initial)
        self.n_states = len(initial)
        checks.check_game_size(*self.shape)
        if isinstance(initial, nn.Parameter):
            self.initial = initial
        else:
            single = all(x.dtype != torch.float64 for x in (initial, *floating_tensors(self).values()))
            initial = initial.to(torch.float32 if single else torch.float64)
            self.register_buffer("initial", initial if initial.requires_grad else checks.normalised(initial))
        mask = checks.as_mask(action_mask, self.shape)
        self.register_buffer("action_mask", None if mask is None else mask.to(initial.device))
        self.state_labels = Labels.checked("state", self.n_states, state_shape, state_names)
        self.action_labels = Labels.checked("action", self.n_actions, action_shape, action_names)
        self._try_modules()

    @classmethod
    def from_functions(
        cls,
        reward: Callable[[int, Tensor], Any],
        transition: Callable[[int, Tensor], Any],
        initial: TensorLike,
        horizon: int,
        n_actions: int,
        **options: Any,
    ) -> Self:
        """Build a game from plain functions of an int `t` and one flow `[S, A]`.

        They return `[S, A]` and `[S, A, S]`, as tensors, arrays or lists. They are called in a Python loop,
        so modules are faster. The other arguments are those of `Game`.
        """
        modules = Looped("reward", reward, 2), Looped("transition", transition, 3)
        return cls(*modules, initial, horizon, n_actions, **options)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(T, S, A), the shape of a policy or a flow."""
        return self.horizon, self.n_states, self.n_actions

    @property
    def successors(self) -> Tensor | None:
        """The next states `[S, A, K]` of a sparse transition, or None."""
        return getattr(self.transition, "successors", None)

    @property
    def allowed(self) -> Tensor:
        """The action mask as bools `[T, S, A]`, all True without one."""
        mask = self.initial.new_ones((), dtype=torch.bool) if self.action_mask is None else self.action_mask
        return mask.expand(self.shape)

    def extra_repr(self) -> str:
        return f"horizon={self.horizon}, n_states={self.n_states}, n_actions={self.n_actions}"

    def _try_modules(self) -> None:
        """Call both modules on a batch and on single flows, so that a fault shows here and not in a solver."""
        if self.successors is not None:
            if not isinstance(self.successors, Tensor) or self.successors.dtype != torch.long:
                raise TypeError("transition.successors: expected a long tensor [S, A, K], as a buffer.")
            checks.as_successors("transition.successors", self.successors, self.n_states, self.n_actions)
        elif self.horizon > 1:
            checks.check_dense(self.n_states, self.n_actions)
        modules = CheckedModules(self)
        with torch.no_grad(), evaluating(self):
            self._try_module("reward", modules.finite_reward, self.horizon)
            if self.horizon > 1:
                self._try_module("transition", modules.transition, self.horizon - 1)

    def _try_module(self, name: str, call: Callable[[Tensor, Tensor], Tensor], n_steps: int) -> None:
        # A batch as long as no other axis, so that no wrong order of axes can pass for the right one.
        size = next(n for n in range(2, 5) if n not in (self.n_states, self.n_actions))
        generator = torch.Generator().manual_seed(0)
        weights = 1 + torch.rand(size, self.n_states, self.n_actions, generator=generator).to(self.initial)
        for first in range(0, n_steps, size):
            t = torch.arange(first, first + size, device=weights.device).clamp(max=n_steps - 1)
            flow = weights * self.allowed[t]
            flow = flow / flow.sum((-2, -1), keepdim=True)
            try:
                together = call(t, flow)
                if first > 0:
                    continue
                if together.ndim == 4 and len(together) > 1:  # solvers hold such a kernel for every step
                    checks.check_size(name, (n_steps, *together.shape[1:]), checks.SPARSE_ADVICE)
                alone, nested = call(t[-1], flow[-1]), call(t.unsqueeze(0), flow.unsqueeze(0))
            except (RuntimeError, IndexError) as error:
                raise ValueError(
                    f"{name}: failed near t={first}: {error}\nIt must take t [...] and a flow "
                    f"[..., {self.n_states}, {self.n_actions}] with any leading axes, or with none. "
                    "Game.from_functions takes functions of one step."
                ) from error
            for batched in (together, nested):
                last = batched.expand(1, size, *alone.shape)[0, -1]
                if (last - alone).abs().max() > checks.ROUNDING * (1 + alone.abs().max()):
                    raise ValueError(
                        f"{name}: a flow gets another result in a batch than alone. Index and sum from the end, "
                        "as in flow[..., 0, :] and flow.sum(-1), and draw no random numbers."
                    )


class CheckedModules:
    """A game's two modules as they stand now, with results that are checked and in the game's dtype."""

    def __init__(self, game: Game) -> None:
        check_game(game)
        self.game, self.dtype = game, game.initial.dtype
        self._reward, self._transition = (
            in_dtype(game.reward, self.dtype),
            in_dtype(game.transition, self.dtype),
        )
        self.n_next = game.n_states if game.successors is None else game.successors.shape[-1]
        self._kernel_shape = (game.n_states, game.n_actions, self.n_next)
        self.successors, self.initial = game.successors, initial_distribution(game)

    def reward(self, t: Tensor, flow: Tensor) -> Tensor:
        """Return the rewards in the shape of `flow`, finite or not: the caller knows where that matters."""
        rewards = checks.as_floats("reward", self._reward(t, flow))
        if rewards.ndim < 2 or not checks.broadcasts(rewards.shape, flow.shape):
            raise ValueError(
                f"reward: expected shape [..., S, A] = {list(flow.shape)} or [..., S, 1], got {list(rewards.shape)}."
            )
        return rewards.to(flow).expand(flow.shape)

    def finite_reward(self, t: Tensor, flow: Tensor, needed: Tensor | None = None) -> Tensor:
        """Return rewards that are finite where `needed`, by default at allowed actions, and 0 where not finite."""
        rewards = self.reward(t, flow)
        if checks.all_finite(rewards):
            return rewards
        faults = ~rewards.isfinite() & (self.game.allowed[t] if needed is None else needed)
        if faults.any():
            index = checks.first_true(faults)
            mass = flow[index[:-1]].sum().item()
            advice = " Nobody is in that state: keep the reward finite there, as in log(mass + 1e-20)."
            where = checks.place((int(t[index[:-2]]), *index[-2:]), ("t", "state", "action"))
            raise checks.NotFiniteError(
                f"reward: the value{where} is {rewards[index].item()}.{advice if mass == 0 else ''}"
            )
        return torch.where(rewards.isfinite(), rewards, 0)

    def transition(self, t: Tensor, flow: Tensor) -> Tensor:
        """Return the kernel `[..., S, A, S or K]`, without the leading axes that it does not depend on."""
        kernel = checks.as_floats("transition", self._transition(t, flow))
        expected = (*t.shape, *self._kernel_shape)
        if kernel.shape[-3:] != self._kernel_shape or not checks.broadcasts(kernel.shape, expected):
            raise ValueError(f"transition: expected shape {self._layout} = {list(expected)}, got {list(kernel.shape)}.")
        kernel = compact(kernel, 3).to(flow)
        return kernel if checks.are_distributions(kernel) else self._repaired(t, kernel)

    @property
    def _layout(self) -> str:
        return "[..., S, A, S]" if self.game.successors is None else "[..., S, A, K]"

    def _repaired(self, t: Tensor, kernel: Tensor) -> Tensor:
        """Remove rounding and fill the rows of forbidden actions. Refuse any other fault."""
        filler = kernel.new_zeros(kernel.shape[-1]).index_fill(0, t.new_zeros(1), 1)
        plain = kernel.detach()
        valid = ((plain.sum(-1) - 1).abs() <= checks.ROUNDING) & (plain.amin(-1) >= -checks.ROUNDING / 10)
        faults = self.game.allowed[t] & ~valid
        if faults.any():
            index = checks.first_true(faults)
            where = checks.place((int(t[index[:-2]]), *index[-2:]), ("t", "state", "action"))
            row = plain.expand(*faults.shape, -1)[index]
            if not row.isfinite().all():
                raise checks.NotFiniteError(f"transition: probabilities{where} are not finite.")
            if row.min() < -checks.ROUNDING / 10:
                raise ValueError(f"transition: a probability{where} is negative, {row.min().item():.6g}.")
            raise ValueError(
                f"transition: probabilities{where} sum to {row.sum().item():.6g}, not 1. "
                f"They belong on the last axis: {self._layout}."
            )
        return checks.normalised(torch.where(valid.unsqueeze(-1), kernel, filler))


def check_game(game: object) -> None:
    """Refuse anything that is no `Game`."""
    if not isinstance(game, Game):
        raise TypeError(f"game: expected a Game, such as mf.games.sis(), got {game!r}.")


def initial_distribution(game: Game) -> Tensor:
    """Return `game.initial` `[S]`, checked again, since it may have been trained or cast."""
    return (
        game.initial if checks.are_distributions(game.initial) else checks.normalised(checks.as_initial(game.initial))
    )


def starting_from(game: Game, initial: Tensor) -> Game:
    """Return a game that shares the modules of `game`, but has `initial` `[S]` and its dtype."""
    view = copy.copy(game)
    view._parameters = {name: tensor for name, tensor in game._parameters.items() if name != "initial"}
    view._buffers, view.memory = {**game._buffers, "initial": initial}, None
    return view
