"""A game's modules, with results that are checked."""

import math
from functools import cached_property, partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from mfoml_torch.core import checks, compiled
from mfoml_torch.core.calling import in_dtype
from mfoml_torch.core.derivatives import guarded
from mfoml_torch.core.kernels import Kernel, kernel_of
from mfoml_torch.core.layout import Spaces
from mfoml_torch.core.modes import all_entries, on_values, suits_numpy
from mfoml_torch.core.shocks import WITHOUT_A_TREE
from mfoml_torch.core.tables import BLOCK, blocks, compact
from mfoml_torch.core.timelines import Branching, Chain, Loop, Timeline

# A reward gets a large flow in pieces, so that its temporaries stay small. Each piece has it read its own matrices
# anew, and so they are larger than elsewhere.
_REWARD_BLOCK = 8 * BLOCK


class Parts(Spaces, Protocol):
    """What a `Game` is made of."""

    reward: nn.Module
    transition: nn.Module
    terminal_reward: nn.Module | None
    discount: float

    @property
    def successors(self) -> Tensor | None: ...


class CheckedModules:
    """A flat game's modules as they stand now. Their results are checked, in the game's dtype, and the caller's own."""

    def __init__(self, game: Parts) -> None:
        self.game, self.dtype, self.successors = game, game.initial.dtype, game.successors
        horizon, n_states, n_actions = game.shape
        self.shape = horizon, n_states, n_actions
        self.n_next = n_states if self.successors is None else self.successors.shape[-1]
        self.timeline: Timeline = Chain(horizon, horizon - (game.terminal_reward is None), game.discount)
        self.layout, self.initial = game.layout, initial_distribution(game)
        if self.layout.stationary:
            self.timeline = Loop(1, 1, game.discount, allowed=game.allowed[0])
        if (tree := self.layout.tree) is not None:
            roots = getattr(game, "_roots", self.initial[None])  # the initial masses `[B, S]` of games side by side
            n_moves = horizon - tree.widths[-1] * (game.terminal_reward is None)
            self.timeline = Branching(horizon, n_moves, game.discount, n_games=len(roots), tree=tree)
            self.initial = roots.repeat(tree.widths[0] // len(roots), 1)
        self.tidy = True  # no kernel has needed repair yet
        self.confirmed = False  # `holds_along` has been asked
        modules = {"reward": game.reward, "transition": game.transition, "terminal_reward": game.terminal_reward}
        self._calls = {
            name: partial(guarded, name, in_dtype(module, self.dtype))
            for name, module in modules.items()
            if module is not None
        }
        self.looped = {name for name, module in modules.items() if getattr(module, "looped", False)}

    def reward(self, t: Tensor, flow: Tensor) -> Tensor:
        """Return the rewards in the shape of `flow`, finite or not: the caller knows where that matters."""
        if flow.ndim != 3 or flow.numel() <= _REWARD_BLOCK or not suits_numpy(flow):
            return self._owned("reward", self._reward(t, flow), flow).expand(flow.shape)
        table = flow.new_empty(len(flow), 1, 1)
        for steps in blocks(len(flow), flow[0].numel(), _REWARD_BLOCK):
            rewards = self._reward(t[steps], flow[steps])
            if not checks.broadcasts(rewards.shape[-2:], table.shape):  # as narrow as the rewards allow
                filled, table = table, compiled.empty((len(flow), *map(max, table.shape[1:], rewards.shape[-2:])), flow)
                table[: steps.start] = filled[: steps.start]
            table[steps] = rewards
        return table.expand(flow.shape)

    def _reward(self, t: Tensor, flow: Tensor) -> Tensor:
        rewards = self._calls["reward"](t, flow)
        if rewards.ndim < 2 or not checks.broadcasts(rewards.shape, flow.shape):
            raise ValueError(
                f"reward: expected shape [..., S, A] = {list(flow.shape)} or [..., S, 1], got {list(rewards.shape)}."
            )
        return compact(rewards, 0)

    def finite_reward(self, t: Tensor, flow: Tensor, needed: Tensor | None = None) -> Tensor:
        """Return rewards that are finite where `needed`, by default at allowed actions, and 0 where not finite."""
        rewards = self.reward(t, flow)
        if checks.all_finite(rewards):
            return rewards
        on_values(self._check_rewards, t, flow, rewards, self.game.allowed[t] if needed is None else needed)
        return torch.where(rewards.isfinite(), rewards, 0)

    def terminal_reward(self, t: Tensor, mass: Tensor) -> Tensor:
        """Return the terminal rewards in the shape of `mass` `[..., S]`, finite or not, after the last steps `t`."""
        rewards = self._calls["terminal_reward"](*[t] * (self.layout.tree is not None), mass)
        if rewards.shape[-1:] != mass.shape[-1:] or not checks.broadcasts(rewards.shape, mass.shape):
            raise ValueError(
                f"terminal_reward: expected shape [..., S] = {list(mass.shape)}, got {list(rewards.shape)}."
            )
        return self._owned("terminal_reward", rewards, mass).expand(mass.shape)

    def finite_terminal_reward(self, t: Tensor, mass: Tensor, needed: Tensor | None = None) -> Tensor:
        """Return terminal rewards that are finite where `needed`, by default everywhere, and 0 where not finite."""
        rewards = self.terminal_reward(t, mass)
        if checks.all_finite(rewards):
            return rewards
        on_values(self._check_terminal_rewards, mass, rewards if needed is None else torch.where(needed, rewards, 0))
        return torch.where(rewards.isfinite(), rewards, 0)

    def moves(self, t: Tensor, flow: Tensor, trusted: bool = False) -> Kernel:
        """Return the transition's kernel at `t` `[...]` and a flow `[..., S, A]`, without the axes that it ignores.

        If its rows are `trusted`, it is for the caller to check that they are distributions.
        """
        chances, successors, width = self._calls["transition"](t, flow), None, self.n_next
        if isinstance(chances, tuple):
            successors, chances = self._paired(*chances)
            width = chances.shape[-1]
        expected = (*t.shape, *self.shape[1:], width)
        # A dense [S, S] is refused, since it could mean a row for each state as well as one for each action.
        dense = self.successors is None and successors is None
        enough_axes, letter = chances.ndim >= (3 if dense else 1), "S" if dense else "K"
        if not (enough_axes and chances.shape[-1] == width and checks.broadcasts(chances.shape, expected)):
            advice = " A pair has whole numbers first, and floats second." * (chances.shape[:1] == (2,))
            shapes = f"[..., S, A, {letter}] = {list(expected)}, got {list(chances.shape)}"
            raise ValueError(f"transition: expected shape {shapes}.{advice}")
        chances = self._owned("transition", compact(chances, 3), flow)
        if not (trusted or checks.are_distributions(chances)):
            chances, self.tidy = self._repaired(t, chances, letter), False
        if chances.shape[-3:] != expected[-3:]:
            chances = chances.expand(*chances.shape[:-3], *expected[-3:])
        if successors is None:
            return kernel_of(chances, self.successors)
        successors, chances = torch.broadcast_tensors(compact(successors, 3).to(flow.device), chances)
        return kernel_of(chances, successors)

    def transition(self, t: Tensor, flow: Tensor, trusted: bool = False) -> Tensor:
        """Return its probabilities `[..., S, A, n_next]`: those of the game's `successors`, or else of all states."""
        return self.tabulated(self.moves(t, flow, trusted))

    def tabulated(self, kernel: Kernel) -> Tensor:
        """Return a kernel's probabilities in that form."""
        return kernel.dense() if self.successors is None else kernel.probabilities

    def check_tree(self) -> None:
        """Refuse a tree whose kernels would not fit. A game's trial has counted those of one history."""
        if self.layout.tree is not None and self.fixed_kernel is None:
            checks.check_size("transition", (self.timeline.n_moves, *self.shape[1:], self.width), WITHOUT_A_TREE)

    def check_tabulated(self, name: str, way_out: str) -> None:
        """Refuse a game whose kernels would not fit in that form, for the method of this `name`."""
        if self.returns_successors:
            shape = self.timeline.n_moves, *self.shape[1:], self.n_next
            checks.check_size(name, shape, f"It cannot follow moving successors without a dense table. {way_out}")

    def kernel(self, t: Tensor, flow: Tensor, trusted: bool = False) -> Kernel:
        """Return the kernel of `moves`, without a call if it is fixed."""
        return self.fixed_kernel or self.moves(t, flow, trusted)

    @property
    def returns_successors(self) -> bool:
        """Whether the transition does."""
        return self.successors is None and self.sample.listed

    @property
    def width(self) -> int:
        """K, the entries of a kernel's row."""
        return self.sample.probabilities.shape[-1]

    @cached_property
    def sample(self) -> Kernel:
        """The kernel of a batch of two first steps."""
        if not self.timeline.n_moves:
            return kernel_of(self.initial.new_zeros(()).expand(*self.shape[1:], self.n_next), self.successors)
        even = self.game.allowed[0].to(self.dtype)
        return self.moves(torch.zeros(2, dtype=torch.long, device=even.device), (even / even.sum()).repeat(2, 1, 1))

    @cached_property
    def fixed_kernel(self) -> Kernel | None:
        """The one kernel of all steps and flows, if the transition shows that by leaving out a batch's axes."""
        if self.sample.probabilities.ndim > 3:
            return None
        return self.sample.lasting() if self.timeline.n_moves else self.sample

    def holds_along(self, flow: Tensor) -> bool:
        """Tell whether the `fixed_kernel`, if any, is also that of a flow `[..., T, S, A]`. If not, it is given up."""
        self.confirmed = True
        self.check_tree()
        if self.fixed_kernel is None or not self.timeline.n_moves:
            return True
        moving = flow.detach().narrow(-3, 0, self.timeline.n_moves)
        returned = self._calls["transition"](step_numbers(moving), moving)
        if any(x.ndim > 3 for x in (returned if isinstance(returned, tuple) else [returned])):
            self.fixed_kernel = None
        return self.fixed_kernel is not None

    def _owned(self, name: str, result: Tensor, like: Tensor) -> Tensor:
        """Return a copy, since a module may fill the same tensor anew on each call. A loop has made one already."""
        return result.to(like, copy=name not in self.looped)

    def _paired(self, successors: Any, chances: Tensor) -> tuple[Tensor, ...]:
        """Return the two parts of a transition's pair in one shape."""
        if self.successors is not None:
            raise ValueError("transition: has a buffer `successors`, and returns successors too. Drop one of them.")
        successors = checks.as_returned_successors(successors, self.shape[1])
        try:
            return torch.broadcast_tensors(successors, chances)
        except RuntimeError:
            shapes = f"{list(successors.shape)} and {list(chances.shape)}"
            raise ValueError(
                f"transition: its successors and their probabilities do not broadcast: {shapes}."
            ) from None

    def _repaired(self, t: Tensor, kernel: Tensor, letter: str) -> Tensor:
        """Remove rounding and fill the rows of forbidden actions. Refuse any other fault."""
        filler = kernel.new_zeros(kernel.shape[-1]).index_fill(0, t.new_zeros(1), 1)
        plain = kernel.detach()
        valid = ((plain.sum(-1) - 1).abs() <= checks.ROUNDING) & (plain.amin(-1) >= -checks.ROUNDING / 10)
        if all_entries(faults := self.game.allowed[t] & ~valid).any():
            on_values(partial(self._check_rows, letter), t, kernel, faults)
        return checks.normalised(torch.where(valid.unsqueeze(-1), kernel, filler))

    def _check_rows(self, letter: str, t: Tensor, kernel: Tensor, faults: Tensor) -> None:
        if not faults.any():
            return
        index = checks.first_true(faults)
        where = self._place(int(t[index[:-2]]), *index[-2:])
        row = kernel.expand(*faults.shape, -1)[index]
        if not row.isfinite().all():
            raise checks.NotFiniteError(f"transition: probabilities{where} are not finite.")
        if row.min() < -checks.ROUNDING / 10:
            raise ValueError(f"transition: a probability{where} is negative, {row.min().item():.6g}.")
        advice = f"They belong on the last axis: [..., S, A, {letter}]."
        others = (kernel.sum(axis) for axis in range(-min(kernel.ndim, 3), -1))
        if (
            not any(((sums - 1).abs() <= checks.ROUNDING).all() for sums in others)
            and kernel.sum(-1).max() <= 1 + checks.ROUNDING
        ):
            advice = "If agents leave, give them a state of their own, or send them to where newcomers begin."
        raise ValueError(f"transition: probabilities{where} sum to {row.sum().item():.6g}, not 1. {advice}")

    def _check_rewards(self, t: Tensor, flow: Tensor, rewards: Tensor, needed: Tensor) -> None:
        if (faults := ~rewards.isfinite() & needed).any():
            index = checks.first_true(faults)
            step, value, mass = int(t[index[:-2]]), rewards[index].item(), flow[index[:-1]].sum().item()
            if step >= getattr(self.game.reward, "terminal_step", math.inf):
                raise _not_finite("terminal_reward", self._place(None, index[-2]), value, mass)
            raise _not_finite("reward", self._place(step, *index[-2:]), value, mass)

    def _check_terminal_rewards(self, mass: Tensor, rewards: Tensor) -> None:
        if (faults := ~rewards.isfinite()).any():
            index = checks.first_true(faults)
            where = self._place(None, index[-1])
            raise _not_finite("terminal_reward", where, rewards[index].item(), mass[index].item())

    def _place(self, t: int | None, *pair: int) -> str:
        return self.layout.place(self.shape[1], t, *pair)


def step_numbers(flow: Tensor) -> Tensor:
    """Return the `t` `[..., T]` that goes with a flow `[..., T, S, A]`."""
    return torch.arange(flow.shape[-3], device=flow.device).expand(flow.shape[:-2]).contiguous()


def _not_finite(name: str, where: str, value: float, mass: float) -> checks.NotFiniteError:
    advice = " Nobody is in that state: keep the reward finite there, as in log(mass + 1e-20)." * (mass == 0)
    advice += " To forbid an action, use action_mask." * (value == -torch.inf)
    return checks.NotFiniteError(f"{name}: the value{where} is {value}.{advice}")


def initial_distribution(game: Parts) -> Tensor:
    """Return `game.initial` `[S]` or `[P, S]`, checked again, since it may have been trained or cast."""
    return (
        game.initial if checks.are_distributions(game.initial) else checks.normalised(checks.as_initial(game.initial))
    )
