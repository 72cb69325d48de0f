"""The type of all games."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from operator import attrgetter
from typing import Any, Self

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.modes import as_list, evaluating, is_transforming
from mfoml_torch.engine.threads import one_blas_thread
from mfoml_torch.game.calling import Looped, LoopedOverMasses, check_takes, floating_tensors
from mfoml_torch.game.grid import Dynamics
from mfoml_torch.game.histories import Histories
from mfoml_torch.game.labels import Labels
from mfoml_torch.game.layout import Layout, as_shares
from mfoml_torch.game.lowering import lower
from mfoml_torch.game.members import as_member, check_ending, check_members
from mfoml_torch.game.shocks import Shocks
from mfoml_torch.game.trial import ARGUMENTS, try_modules


def _label(kind: str, part: str) -> Any:
    """Return the property for the "names" or the "shape" of the labels of a `kind`."""

    def assign(game: "Game", value: Any) -> None:
        labels = getattr(game, f"{kind}_labels")
        setattr(game, f"{kind}_labels", Labels.checked(kind, len(labels), **vars(labels) | {part: value}))

    return property(attrgetter(f"{kind}_labels.{part}"), assign)


class Game(nn.Module):
    """A mean-field game with S states, A actions and T decisions, or with no end.

    Both modules are called as `module(t, flow)`. `flow` `[..., S, A]` is the population's distribution over
    state-action pairs, and `t`, long, has exactly its leading shape. A result may leave out leading axes that
    it does not depend on. A module may declare what it reads of the flow, as an attribute `depends_on`, which lets
    `nash_conv` be exact for many agents.

    An agent's return is Σ_{t<T} γ^t reward(t, flow_t) + γ^T terminal_reward(mass_T), where mass_T is the state
    distribution after the last transition. Without a terminal reward, the transition is never called for the last step.

    With `horizon=None` the game is stationary. Its tables have no axis T, its modules get t = 0, and the flow of a
    policy is the long-run average from `initial`. With P populations, all that has an axis S gains an axis P before it,
    and each population's flow sums to 1. A module's result may leave out P if all populations share it.

    Members may be replaced later, as in `game.discount = 0.9`. The game is checked whenever it is used.
    Modules run in evaluation mode, one thread at a time. A reward in a state that no policy reaches need not be finite,
    and then counts as 0.

    A module may reuse its result, or write into its arguments. What it returns for a forbidden action is ignored, and a
    uniform policy is uniform over the allowed ones. Probabilities that sum to within 1e-4 of 1 are rescaled, and those
    of a successor that is listed twice add up. A float32 network in a float64 game runs on float64 copies of its
    weights. With `shares`, one row `[S]` of `initial` may serve all populations.

    Args:
        reward: Returns `[..., S, A]`, or `[..., S, 1]` if all actions earn the same.
        transition: Returns next-state probabilities `[..., S, A, S]`. With a long buffer `successors`
            `[S, A, K]` it is sparse, and returns their probabilities `[..., S, A, K]`. The axes S and A of
            either may have size 1, if all states or all actions are alike. Where the successors change with `t`
            or the flow, it returns the pair `(successors, probabilities)`, which broadcast to `[..., S, A, K]`.
        initial: The state distribution `[S]` at t = 0, or `[P, S]`. The game is float32 if this and the modules'
            tensors are, and otherwise float64.
        horizon: T, or None, which needs a discount below 1.
        n_actions: A.
        discount: γ, above 0: a number, a tensor or a parameter. With a horizon it may be above 1.
        terminal_reward: Takes the state masses `[..., S]`, and returns `[..., S]`.
        shares: `[P]`, each population's share of all agents. By default they are equal.
        action_mask: Bools that broadcast to the shape of a policy, True where an action is allowed.
        state_shape: The axes that a state's flat, row-major index stands for, for tables and plots. With `Dynamics`
            they are its grid's.
        action_shape: Likewise for actions.
        state_names: One name for each flat index.
        action_names: Likewise for actions.
        shocks: A Markov chain that all agents see. Each module then gets the present shock as its last argument, long
            and shaped like `t`, and the terminal reward gets that of the last step. Tables have the axis N in place of
            T, with an entry for each node of `tree`. The action mask keeps its axis T.

    The shapes and names are attributes too, as tuples. If none were given, they are `(S,)`, `(A,)` and None.
    """

    initial: Tensor
    action_mask: Tensor | None
    terminal_reward: nn.Module | None
    shares: Tensor | None
    shocks: Shocks | None
    discount: float | Tensor
    _untried = False  # whether a module has been replaced since the trial

    def __init__(
        self,
        reward: nn.Module,
        transition: nn.Module,
        initial: TensorLike,
        horizon: int | None,
        n_actions: int,
        *,
        discount: float | Tensor = 1.0,
        terminal_reward: nn.Module | None = None,
        shares: TensorLike | None = None,
        action_mask: TensorLike | None = None,
        state_shape: Sequence[int] | None = None,
        action_shape: Sequence[int] | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        shocks: Shocks | None = None,
    ) -> None:
        super().__init__()
        self.reward, self.transition, self.terminal_reward, self.shocks = reward, transition, terminal_reward, shocks
        self.discount, self.horizon, self.n_actions = discount, horizon, n_actions
        check_ending(self)
        initial = checks.as_initial(initial)
        if shares is not None:
            shares = as_shares(shares, len(initial) if initial.ndim == 2 else None)
            checks.check_game_size(self.horizon or 1, len(shares) * initial.shape[-1], self.n_actions)
            initial = initial if initial.ndim == 2 else initial.repeat(len(shares), 1)
        elif initial.ndim == 2:
            shares = torch.full((len(initial),), 1 / len(initial), dtype=torch.float64)
        self.n_states = initial.shape[-1]
        checks.check_game_size(self.horizon or 1, initial.numel(), self.n_actions)
        if isinstance(initial, nn.Parameter):
            self.initial = initial
        else:
            tensors = initial, *floating_tensors(self).values()
            single = all(x.dtype != torch.float64 for x in tensors)
            device = next((x.device for x in tensors if not x.is_cpu), initial.device)
            initial = initial.to(device, torch.float32 if single else torch.float64)
            self.register_buffer("initial", initial if initial.requires_grad else checks.normalised(initial))
        if isinstance(shares, nn.Parameter):
            self.shares = shares
        else:
            self.register_buffer("shares", None if shares is None else checks.normalised(shares.to(initial)))
        mask = checks.as_mask(action_mask, shape_by_step(self), replace(self.layout, n_shocks=0).axes)
        self.register_buffer("action_mask", None if mask is None else mask.to(initial.device))
        if isinstance(transition, Dynamics) and state_shape is None:
            transition.check_states(self.n_states)
            state_shape = transition.grid.shape
        self.state_labels = Labels.checked("state", self.n_states, state_shape, state_names)
        self.action_labels = Labels.checked("action", self.n_actions, action_shape, action_names)
        check_members(self)
        try_modules(self)
        self._untried = False

    def __setattr__(self, name: str, value: Any) -> None:
        value = as_member(name, value)
        if name == "discount" and hasattr(self, name):  # it may change between a number, a buffer and a parameter
            delattr(self, name)
        if name == "discount" and isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            return self.register_buffer(name, value)
        super().__setattr__(name, value)
        if name in ("reward", "transition", "terminal_reward", "shocks"):
            self._untried = True

    @classmethod
    def from_functions(
        cls,
        reward: Callable[[int, Tensor], Any],
        transition: Callable[[int, Tensor], Any],
        initial: TensorLike,
        horizon: int | None,
        n_actions: int,
        **options: Any,
    ) -> Self:
        """Build a game from plain functions of an int `t` and one flow `[S, A]`, or `[P, S, A]`.

        They return `[S, A]` and `[S, A, S]`, as tensors, arrays or lists. They are called in a Python loop,
        so modules are faster. A `terminal_reward` may be a function from `[S]` to `[S]`. The other arguments are those
        of `Game`. With `shocks`, each function gets the shock as its last argument, an int.
        """
        functions = {"reward": reward, "transition": transition, "terminal_reward": options.get("terminal_reward")}
        for name, function in functions.items() if options.get("shocks") is not None else ():
            check_takes(name, function, *ARGUMENTS[name], "shock")
        extra = int(checks.as_initial(initial).ndim == 2 or options.get("shares") is not None)
        if options.get("terminal_reward") is not None:
            options["terminal_reward"] = LoopedOverMasses("terminal_reward", options["terminal_reward"], 1, extra)
        modules = Looped("reward", reward, 2, extra), Looped("transition", transition, 3, extra)
        return cls(*modules, initial, horizon, n_actions, **options)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a policy or a flow: (T, P, S, A), less T if stationary, and less P for one population.

        With shocks, N takes the place of T.
        """
        shape = shape_by_step(self)
        return shape if (tree := self.tree) is None else (len(tree), *shape[1:])

    @property
    def layout(self) -> Layout:
        """How those axes map to the library's inner ones."""
        return Layout(self.horizon is None, self.shares, self.shocks.n_shocks if self.shocks else 0)

    @property
    def successors(self) -> Tensor | None:
        """The next states `[S, A, K]` of a sparse transition, or None."""
        successors = getattr(self.transition, "successors", None)
        return None if successors is None else successors.expand(self.n_states, self.n_actions, -1)

    @property
    def allowed(self) -> Tensor:
        """The action mask as bools in the shape of a policy, all True without one."""
        mask = self.initial.new_ones((), dtype=torch.bool) if self.action_mask is None else self.action_mask
        if mask.ndim == self.initial.ndim + 2 and len(mask) > 1 and (tree := self.tree) is not None:
            mask = mask[tree.step]
        return mask.expand(self.shape)

    @property
    def tree(self) -> Any:
        """The histories of the shocks, or None. It is built when first needed, and refused if it is too large."""
        return self.shocks and self.shocks.tree(self.horizon or 1, self.initial.numel() * self.n_actions)

    state_names, state_shape = _label("state", "names"), _label("state", "shape")
    action_names, action_shape = _label("action", "names"), _label("action", "shape")

    def extra_repr(self) -> str:
        discount = f", discount={value:g}" if (value := plain_discount(self)) != 1 else ""
        shares = "" if self.shares is None else f", populations={len(self.shares)}"
        return f"horizon={self.horizon}, n_states={self.n_states}, n_actions={self.n_actions}{discount}{shares}"


def is_continuous(source: object) -> bool:
    """Tell whether this is a game or an environment with real actions."""
    return not hasattr(source, "n_actions") and (hasattr(source, "action_low") or hasattr(source, "action_high"))


def check_listed(name: str, source: object) -> None:
    """Refuse a game or an environment with real actions."""
    if is_continuous(source):
        raise TypeError(
            f"{name}: this {type(source).__name__} has real states and actions, and this needs listed ones. Solve or "
            "learn it with mf.ContinuousLearner, and judge a policy with mf.deviation_gain."
        )


def check_game(game: object) -> None:
    """Refuse anything that is no `Game`."""
    if not isinstance(game, Game):
        check_listed("game", game)
        raise TypeError(f"game: expected a Game, such as mf.games.sis(), got {game!r}.")


def lowered(game: Game, histories: Histories | None = None) -> tuple[FlatGame, Layout]:
    """Return what `lower` does. A module that has been replaced gets its trial first, once no transform is active."""
    check_game(game)
    if game._untried and not is_transforming():
        check_members(game)
        try_modules(game)
        game._untried = False
    return lower(game, histories)


@contextmanager
def in_use(game: Game) -> Iterator[tuple[FlatGame, Layout]]:
    """Give a user's game `lowered`, and in evaluation mode, to one thread at a time."""
    check_game(game)
    with evaluating(game), one_blas_thread():
        yield lowered(game)


def by_shock(game: Game) -> FlatGame:
    """Return the flat game whose node t·Z + z is step t under shock z. It serves to call modules, and needs no tree."""
    if game.shocks is None:
        return lowered(game)[0]
    shocks = torch.arange(game.shocks.n_shocks, device=game.initial.device).expand(game.horizon or 1, -1)
    return lowered(game, Histories.apart(shocks, game.initial))[0]


def plain_discount(game: Game) -> float:
    """Return a game's discount as a number, without any derivative."""
    return as_list(game.discount)[0] if isinstance(game.discount, Tensor) else game.discount


def shape_by_step(game: Game) -> tuple[int, ...]:
    """Return the shape that a game's tables would have without its shocks, which is that along one history."""
    return *([] if game.horizon is None else [game.horizon]), *game.initial.shape, game.n_actions


def along(game: Game, history: Sequence[int] | Tensor) -> Game:
    """Return a game whose shocks are sure to take one `history` `[T]`, so that its tree has a node for each step."""
    check_game(game)
    if (shocks := game.shocks) is None:
        raise ValueError("history: is for a game with shocks, and this one has none.")
    return replaced(game, shocks=shocks.following(history, game.horizon or 1))


def check_finite_horizon(name: str, game: Game, way_out: str) -> None:
    """Refuse a stationary game."""
    if game.layout.stationary:
        raise ValueError(f"{name}: needs a finite horizon, and this game is stationary. {way_out}")


def check_no_shocks(name: str, game: Game, way_out: str) -> None:
    """Refuse a game with shocks."""
    if game.layout.n_shocks:
        raise ValueError(f"{name}: does not take a game with shocks. {way_out}")


def replaced(game: Game, **members: Any) -> Game:
    """Return the same game with other members, such as another `initial`, from which it takes its dtype.

    It shares all else with the given one. A new module gets no trial.
    """
    other = copy.copy(game)
    for kind in ("_parameters", "_buffers", "_modules"):
        vars(other)[kind] = {name: x for name, x in vars(other)[kind].items() if name not in members}
    for name, value in members.items():
        nn.Module.__setattr__(other, name, value)
    return other
