"""The type of all games."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from operator import attrgetter
from typing import Any, Self

import torch
from torch import Tensor, nn

from mfoml_torch.core import checks
from mfoml_torch.core.calling import Looped, LoopedOverMasses, floating_tensors
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.grid import Dynamics
from mfoml_torch.core.labels import Labels
from mfoml_torch.core.layout import Layout, as_shares
from mfoml_torch.core.members import as_member, check_ending, check_members
from mfoml_torch.core.modes import constant, evaluating, is_transforming
from mfoml_torch.core.modules import CheckedModules, initial_distribution
from mfoml_torch.core.nodes import AtLeaves, AtNodes, check_takes
from mfoml_torch.core.shocks import Shocks
from mfoml_torch.core.stacking import StackedReward, StackedTerminalReward, StackedTransition
from mfoml_torch.core.tree import Tree, line, side_by_side
from mfoml_torch.core.trial import try_modules


class _Given:
    """A member that is read from a game. Unlike a property, it lets a subclass have its own member of that name."""

    def __init__(self, read: Callable[[Any], Any]) -> None:
        self.read = read

    def __get__(self, game: Any, _: Any = None) -> Any:
        return self if game is None else self.read(game)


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
        discount: γ, in (0, 1].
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
    _flattened: Layout | None = None  # that of the game of which this is a flat view
    _untried = False  # whether a module has been replaced since the trial

    def __init__(
        self,
        reward: nn.Module,
        transition: nn.Module,
        initial: TensorLike,
        horizon: int | None,
        n_actions: int,
        *,
        discount: float = 1.0,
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
        _try_out(self)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, as_member(name, value))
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
            check_takes(name, function, *(["mass"] if name == "terminal_reward" else ["t", "flow"]), "shock")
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
        return shape if (tree := tree_of(self)) is None else (len(tree), *shape[1:])

    @property
    def layout(self) -> Layout:
        """How those axes map to the library's inner ones."""
        shocks = shocks_of(self)
        return self._flattened or Layout(self.horizon is None, self.shares, n_shocks=shocks.n_shocks if shocks else 0)

    @property
    def successors(self) -> Tensor | None:
        """The next states `[S, A, K]` of a sparse transition, or None."""
        successors = getattr(self.transition, "successors", None)
        return None if successors is None else successors.expand(self.n_states, self.n_actions, -1)

    @property
    def allowed(self) -> Tensor:
        """The action mask as bools in the shape of a policy, all True without one."""
        mask = self.initial.new_ones((), dtype=torch.bool) if self.action_mask is None else self.action_mask
        if mask.ndim == self.initial.ndim + 2 and len(mask) > 1 and (tree := tree_of(self)) is not None:
            mask = mask[tree.step]
        return mask.expand(self.shape)

    state_names = _Given(attrgetter("state_labels.names"))
    action_names = _Given(attrgetter("action_labels.names"))
    state_shape = _Given(attrgetter("state_labels.shape"))
    action_shape = _Given(attrgetter("action_labels.shape"))
    tree = _Given(lambda game: tree_of(game))
    """The histories of the shocks, or None. It is built when first needed, and refused if it is too large."""

    def extra_repr(self) -> str:
        discount = f", discount={self.discount:g}" if self.discount < 1 else ""
        shares = "" if self.shares is None else f", populations={len(self.shares)}"
        return f"horizon={self.horizon}, n_states={self.n_states}, n_actions={self.n_actions}{discount}{shares}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle may come from a release whose games had none of these.
        missing: dict[str, Any] = (
            {} if "discount" in state else {"discount": 1.0, "terminal_reward": None, "shares": None}
        )
        missing |= {} if "shocks" in state["_modules"] else {"shocks": None}
        super().__setstate__(missing | state)


def check_game(game: object) -> None:
    """Refuse anything that is no `Game`."""
    if not isinstance(game, Game):
        raise TypeError(f"game: expected a Game, such as mf.games.sis(), got {game!r}.")


def check_as_it_stands(game: Game) -> None:
    """Refuse a game whose members do not fit together now. A new module gets a trial, once no transform is active."""
    check_game(game)
    if game._flattened is None:
        check_members(game)
        if game._untried and not is_transforming():
            _try_out(game)


def _try_out(game: Game) -> None:
    """Call each module of a game as algorithms will. Its results count only under the shocks that can come."""
    shocks, view = shocks_of(game), varied(game, _untried=False)
    if shocks is not None:
        shocks.chances(game.horizon or 1)
        for name, arguments in (
            ("reward", ("t", "flow")),
            ("transition", ("t", "flow")),
            ("terminal_reward", ["mass"]),
        ):
            if (module := getattr(game, name)) is not None:
                check_takes(name, module, *arguments, "shock")
    if isinstance(game.transition, Dynamics):
        n_moves = 1 if game.horizon is None else game.horizon - (game.terminal_reward is None)
        game.transition.check_game(game.initial, n_moves, game.n_actions, shocks is not None)
    try:
        try_modules(by_shock(view))
    except ValueError as error:
        if shocks is None or error.__cause__ is not None:  # a call must not fail, whatever the shock
            raise
        try_modules(by_shock(view, _possible_shocks(shocks, game.horizon or 1)))
    game._untried = False


@constant
def _possible_shocks(shocks: Shocks, horizon: int) -> Tensor:
    """Return `[T, Z]`: each shock that can hold at a step, and the first that can in the place of any other."""
    first, later = shocks.chances(horizon)
    rows = [first > 0]
    for chances in later:
        rows.append((chances[rows[-1]] > 0).any(0))
    possible = torch.stack(rows)
    return torch.where(
        possible, torch.arange(len(first), device=first.device), possible.byte().argmax(-1, keepdim=True)
    )


def shape_by_step(game: Game) -> tuple[int, ...]:
    """Return the shape that a game's tables would have without its shocks, which is that along one history."""
    return *([] if game.horizon is None else [game.horizon]), *game.initial.shape, game.n_actions


def shocks_of(game: Game) -> Shocks | None:
    """Return a game's shocks. A subclass may mean something else by that name."""
    return shocks if isinstance(shocks := game._modules.get("shocks"), Shocks) else None


def tree_of(game: Game) -> Tree | None:
    """Return the tree of a game's shocks, if it has any."""
    if (shocks := shocks_of(game)) is None:
        return None
    return shocks.tree(game.horizon or 1, game.initial.numel() * game.n_actions)


def along(game: Game, history: Sequence[int] | Tensor) -> Game:
    """Return a game whose shocks are sure to take one `history` `[T]`, so that its tree has a node for each step."""
    check_game(game)
    if (shocks := shocks_of(game)) is None:
        raise ValueError("history: is for a game with shocks, and this one has none.")
    return varied(game, shocks=shocks.following(history, game.horizon or 1))


def n_steps(game: Game) -> int:
    """Return the length of the first axis of a game's flat tables."""
    return 1 if game.horizon is None else game.shape[0]


@contextmanager
def in_use(game: Game) -> Iterator[CheckedModules]:
    """Give the modules of a user's game, flat, checked and in evaluation mode, to one thread at a time."""
    check_game(game)
    with evaluating(game):
        yield CheckedModules(flat(game))


def check_finite_horizon(name: str, game: Game, way_out: str) -> None:
    """Refuse a stationary game."""
    if game.layout.stationary:
        raise ValueError(f"{name}: needs a finite horizon, and this game is stationary. {way_out}")


def check_no_shocks(name: str, game: Game, way_out: str) -> None:
    """Refuse a game with shocks."""
    if game.layout.n_shocks:
        raise ValueError(f"{name}: does not take a game with shocks. {way_out}")


def varied(game: Game, **members: Any) -> Game:
    """Return a game that shares all with `game` but these members, unchecked. It takes its dtype from `initial`."""
    view = copy.copy(game)
    for kind in ("_parameters", "_buffers", "_modules"):
        vars(view)[kind] = {name: x for name, x in vars(view)[kind].items() if name not in members}
    for name, value in members.items():
        nn.Module.__setattr__(view, name, value)
    return view


def by_shock(game: Game, shock: Tensor | None = None) -> Game:
    """Return the flat view whose step t·Z + z is step t under shock z. It serves modules alone, and needs no tree.

    `shock` `[T, Z]` may put another in the place of each.
    """
    if (shocks := shocks_of(game)) is None:
        return flat(game)
    tree = side_by_side(line(game.horizon or 1, game.initial), shocks.n_shocks)
    shock = torch.arange(len(tree), device=tree.step.device) % shocks.n_shocks if shock is None else shock
    return flat(game, replace(tree, shock=shock.flatten().to(tree.step.device)))


def flat(game: Game, tree: Tree | None = None) -> Game:
    """Return the view of a game that algorithms work on, with tables `[T, P·S, A]`, or the game if it is flat.

    With shocks, its steps are the nodes of their tree, or of another `tree`.
    """
    check_as_it_stands(game)
    layout = game.layout
    if (tree := tree or tree_of(game)) is not None:
        game = _on_tree(game, tree)
    elif layout.is_flat:
        return game
    members: dict[str, Any] = {"horizon": game.horizon or 1}
    if game.shares is not None:
        initial = initial_distribution(game)
        shares = checks.normalised(as_shares(game.shares, len(initial)).to(initial))
        layout, sizes = replace(layout, shares=shares), (shares, game.n_states)
        members |= {"initial": (shares[:, None] * initial).flatten(), "n_states": initial.numel(), "shares": None}
        members["reward"] = StackedReward(game.reward, *sizes)
        members["transition"] = StackedTransition(game.transition, shares, initial, game.n_actions)
        if game.terminal_reward is not None:
            members["terminal_reward"] = StackedTerminalReward(game.terminal_reward, *sizes)
        if (mask := game.action_mask) is not None:
            members["action_mask"] = mask.expand(*mask.shape[:-3], *game.shape[-3:]).flatten(-3, -2)
        members["state_labels"] = Labels((initial.numel(),))
    return varied(game, _flattened=replace(layout, flattened=True, tree=tree), **members)


def _on_tree(game: Game, tree: Tree) -> Game:
    """Return a game with shocks as one without, which has a step for each node."""
    members: dict[str, Any] = {name: AtNodes(getattr(game, name), tree) for name in ("reward", "transition")}
    if game.terminal_reward is not None:
        members["terminal_reward"] = AtLeaves(game.terminal_reward, tree)
    if (mask := game.action_mask) is not None and mask.ndim == game.initial.ndim + 2 and len(mask) > 1:
        members["action_mask"] = mask[tree.step]
    return varied(game, shocks=None, horizon=len(tree), **members)
