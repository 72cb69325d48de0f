"""An environment that is trusted for nothing: its members and all that it returns are checked."""

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.modes import evaluating
from mfoml_torch.game.game import check_listed
from mfoml_torch.game.histories import Histories
from mfoml_torch.game.labels import Labels
from mfoml_torch.game.layout import Layout
from mfoml_torch.game.master import CheckedPolicy
from mfoml_torch.game.shocks import Shocks
from mfoml_torch.simulation.contradictions import CommonChance, FirstStates
from mfoml_torch.simulation.environment import Environment, as_populations
from mfoml_torch.simulation.sampling import draw, empirical_flow
from mfoml_torch.simulation.simulator import Population

_MEMBERS = ("n_agents", "horizon", "n_actions", "initial", "reset", "step")
_AXES = ("episode", "agent")


class Step(NamedTuple):
    """What the agents did in one step, each `[E, N]`, under the `shock` `[E]` if there is one.

    `node` `[E]` is where the step lies on the first axis of a flat table, if one was played.
    """

    states: Tensor
    actions: Tensor
    rewards: Tensor
    next_states: Tensor
    shock: Tensor | None
    node: Tensor


class CheckedEnvironment:
    """Has every member that `env` may have, with the default for each that it lacks.

    Attributes:
        shocks: Some with the histories that can happen, if it has any.
        blocks: Where each agent's population begins among the flat states, `[N]`, or 0 if there is only one.
    """

    def __init__(self, env: Environment) -> None:
        check_listed("env", env)
        if missing := [name for name in _MEMBERS if not hasattr(env, name)]:
            raise TypeError(
                f"env: {type(env).__name__} lacks {', '.join(missing)}. "
                "To play or learn a Game, pass Population(game, n_agents)."
            )
        self.env, self.n_agents = env, checks.whole_number("env.n_agents", env.n_agents)
        self.horizon = checks.whole_number("env.horizon", env.horizon)
        self.n_actions = checks.whole_number("env.n_actions", env.n_actions)
        self.initial = checks.as_initial(env.initial).detach()
        self.n_states, self.populations = self.initial.shape[-1], _populations(env, self.initial, self.n_agents)
        self.shares = None if self.populations is None else self.populations.bincount().to(self.initial) / self.n_agents
        self.blocks = (
            self.initial.new_zeros((), dtype=torch.long)
            if self.populations is None
            else self.n_states * self.populations
        )
        self.discount = checks.real_number("env.discount", getattr(env, "discount", 1.0), above=0)
        self.stationary = checks.flag("env.stationary", getattr(env, "stationary", False))
        if self.stationary and self.discount >= 1:
            raise ValueError("env.discount: a stationary environment needs one below 1, such as 0.95.")
        limit = getattr(env, "max_episodes", None)
        self.max_episodes = None if limit is None else checks.whole_number("env.max_episodes", limit)
        self.shocks = _shocks(env, self.initial, self.stationary)
        self.layout = Layout(self.stationary, self.shares, n_shocks=self.shocks.n_shocks if self.shocks else 0)
        self._shape = *[self.horizon] * (not self.stationary), *self.initial.shape, self.n_actions
        axes = Layout(self.stationary, self.shares).axes
        self.action_mask = checks.as_mask(getattr(env, "action_mask", None), self._shape, axes)
        self.state_labels, self.action_labels = (
            _labels(env, "state", self.n_states),
            _labels(env, "action", self.n_actions),
        )
        sizes = torch.tensor([self.n_agents]) if self.populations is None else self.populations.bincount()
        self._first_states = FirstStates(self.initial.reshape(-1, self.n_states), sizes)
        # A Population tells of all its shocks, and episodes with declared ones are expected to differ.
        watched = self.shocks is None and not isinstance(env, Population)
        self._common_chance = CommonChance(self.n_agents, self.initial.numel(), self.n_actions) if watched else None

    @cached_property
    def tree(self) -> Histories | None:
        """That of its shocks."""
        return self.shocks.tree(self.horizon, self.initial.numel() * self.n_actions) if self.shocks else None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a policy."""
        return self._shape if self.tree is None else (len(self.tree), *self._shape[1:])

    @property
    def allowed(self) -> Tensor:
        """The action mask as bools in that shape."""
        mask = self.initial.new_ones((), dtype=torch.bool) if self.action_mask is None else self.action_mask
        return mask.expand(self._shape) if self.tree is None else mask.expand(self._shape)[self.tree.step]

    def check_shows_moves(self) -> None:
        """Refuse a stationary environment whose episodes show no move."""
        if self.stationary and self.horizon == 1:
            raise ValueError("env.horizon: an episode of one step shows no move, which a stationary game needs.")

    def episodes(
        self,
        policies: Tensor | CheckedPolicy | Sequence[Tensor | CheckedPolicy],
        which: Tensor,
        generator: torch.Generator,
    ) -> Iterator[Step]:
        """Play E episodes at once, in which each agent follows one of the `policies`.

        Each is a flat table `[T or 1, P·S, A]`, or depends on the population. `which` `[E, N or 1]` tells which, and
        the results are on its device. Play that contradicts the environment's members is refused.
        """
        shape, device = (len(which), self.n_agents), which.device
        states = self.states("env.reset: the states", self.env.reset(shape[0], generator), shape).to(device, copy=True)
        episodes, blocks = torch.arange(len(which), device=device), self.blocks.to(device)
        self.check_unchanged()
        first = states + blocks
        nodes, watch, watched = torch.full_like(episodes, -1), self._common_chance, []
        policies = [policies] if isinstance(policies, CheckedPolicy) else policies
        has_table = isinstance(policies, Tensor) or any(isinstance(policy, Tensor) for policy in policies)
        for t in range(self.horizon):
            shock, now = self.shock(t, episodes), torch.full_like(episodes, 0 if self.stationary else t)
            nodes = self.nodes(t, nodes, shock) if shock is not None and has_table else now
            rows = nodes[:1] if shock is None else nodes
            if isinstance(policies, Tensor):
                tables = policies[:, rows]
            else:
                flat = states + blocks
                answers = {x: self.answer(x, now, flat, shock) for x in {*policies} if isinstance(x, CheckedPolicy)}
                parts = (x[rows] if isinstance(x, Tensor) else answers[x] for x in policies)
                tables = torch.stack(torch.broadcast_tensors(*parts))
            rows = which if tables.shape[1] == 1 else which * len(episodes) + episodes.unsqueeze(-1)
            actions = draw(tables.flatten(0, 2), rows * tables.shape[2] + blocks + states, generator)
            if watch and t < watch.n_steps:
                watched.append(watch.flows((states + blocks) * self.n_actions + actions))
            rewards, arrivals = self.step(t, actions.to(self.initial.device, copy=True), shape)
            step = Step(states, actions, rewards.to(device, copy=True), arrivals.to(device, copy=True), shock, nodes)
            yield step
            states = step.next_states
        self._first_states.check(first)
        if watch:
            watch.check(watched)

    def check_unchanged(self) -> None:
        """Refuse members that have been set or changed since they were read, as by `reset`."""
        env, axes = self.env, Layout(self.stationary, self.shares).axes
        masks = self.action_mask, checks.as_mask(getattr(env, "action_mask", None), self._shape, axes)
        old, new = (torch.tensor(True) if mask is None else mask.cpu() for mask in masks)
        populations = _populations(env, self.initial, self.n_agents)
        changes = {
            "horizon": env.horizon != self.horizon,
            "discount": checks.real_number("env.discount", getattr(env, "discount", 1.0), above=0) != self.discount,
            "action_mask": (old != new).any(),
            "populations": populations is not None and (populations.cpu() * self.n_states != self.blocks.cpu()).any(),
        }
        if name := next((name for name, changed in changes.items() if changed), None):
            raise ValueError(
                f"env.{name}: has changed since it was first read. Set it before the environment is used, and not in "
                "reset or step. For another value, build a new learner."
            )

    def shock(self, t: int, episodes: Tensor) -> Tensor | None:
        """Return the shock `[E]` of the step to be played, if there are any, on the device of `episodes` `[E]`."""
        shock = getattr(self.env, "shock", None)
        if self.shocks is None:
            if _tells_apart(shock, len(episodes)):
                raise ValueError(
                    "env.shock: differs between episodes, but env has no n_shocks, so no policy could answer it. Set "
                    "n_shocks to the number of its values. If the agents do not see it, give it another name."
                )
            return None
        if shock is None:
            raise TypeError("env: has n_shocks, and so needs a member shock [E], that of the step to be played.")
        shock = checks.as_indices(f"env.shock at t={t}", shock, self.shocks.n_shocks, ("episode",))
        if shock.shape != episodes.shape:
            raise ValueError(f"env.shock: expected shape [E] = {list(episodes.shape)}, got {list(shock.shape)}.")
        return shock.to(episodes.device, copy=True)

    def nodes(self, t: int, before: Tensor, shock: Tensor) -> Tensor:
        """Return the nodes `[E]` to which a `shock` leads from those `before`."""
        assert self.tree is not None
        nodes = self.tree.child(before.to(self.tree.step), shock.to(self.tree.step)).to(shock)
        if (nodes < 0).any():
            raise ValueError(
                f"env.shock: is {int(shock[nodes < 0][0])} at t={t}, to which env.shocks gives probability 0."
            )
        return nodes

    @torch.no_grad()
    def answer(self, policy: CheckedPolicy, t: Tensor, states: Tensor, shock: Tensor | None) -> Tensor:
        """Return `[E, P·S, A]`, what a policy makes of the agents' own shares of the flat `states` `[E, N]`."""
        mass, allowed = empirical_flow(states, self.initial.numel(), 1, self.initial.dtype)[..., 0], None
        if self.action_mask is not None:
            allowed = self.layout.flat(self.action_mask.expand(self._shape))[t]
        with evaluating(policy):
            return policy.at(t, mass, torch.zeros_like(t) if shock is None else shock, allowed)

    def step(self, t: int, actions: Tensor, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
        """Play `actions`, and return the rewards and the next states. All have the `shape` `[E, N]`."""
        result = self.env.step(actions)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(f"env.step: expected (rewards, next states), got {type(result).__name__} at t={t}.")
        name = f"env.step: the rewards at t={t}"
        rewards = _shaped(name, checks.as_floats(name, result[0]), shape).detach()
        checks.check_finite(name, rewards, _AXES)
        return rewards, self.states(f"env.step: the next states at t={t}", result[1], shape)

    def states(self, name: str, value: Any, shape: tuple[int, int]) -> Tensor:
        """Return what the environment gave as states, as indices of this `shape`."""
        if (value := checks.as_tensor(name, value)).is_floating_point():
            raise TypeError(
                f"{name}: expected whole numbers, got {value.dtype}. For real states, use mf.ContinuousLearner."
            )
        return _shaped(name, checks.as_indices(name, value, self.n_states, _AXES), shape)


def _labels(env: Environment, kind: str, count: int) -> Labels:
    """Return the labels of each "state" or "action", from the members for their shape and their names."""
    shape, names = (getattr(env, f"{kind}_{member}", None) for member in ("shape", "names"))
    if shape is None and names is None and isinstance(own := getattr(env, f"{kind}_labels", None), Labels):
        return own
    try:
        return Labels.checked(kind, count, shape, names)
    except (TypeError, ValueError) as error:  # a simulator may well mean something else by these common names
        warnings.warn(f"env.{error} Plots and logs will use indices.", stacklevel=2)
        return Labels((count,))


def _shocks(env: Environment, like: Tensor, stationary: bool) -> Shocks | None:
    """Return the environment's own shocks, or else some that can take any history."""
    own = getattr(env, "shocks", None)
    declared = getattr(env, "n_shocks", None) or (own.n_shocks if isinstance(own, Shocks) else 0)
    if not (count := checks.whole_number("env.n_shocks", declared, 0)):
        return None
    if stationary:
        raise ValueError("env.n_shocks: shocks need a horizon, and this environment is stationary.")
    if not isinstance(own, Shocks):
        return Shocks(like.new_full((count,), 1 / count), like.new_full((count, count), 1 / count))
    if own.n_shocks != count:
        raise ValueError(f"env.shocks: has {own.n_shocks} values, and env.n_shocks is {count}.")
    return own


def _populations(env: Environment, initial: Tensor, n_agents: int) -> Tensor | None:
    """Return each agent's population `[N]`, or None if `initial` has no axis for them."""
    given = getattr(env, "populations", None)
    if initial.ndim == 1:
        if _tells_apart(given, n_agents):
            raise ValueError(
                "env.populations: has several, but env.initial is [S], so all would get one policy. Give initial a "
                "row for each population, [P, S]."
            )
        return None
    if given is None:
        raise ValueError(
            f"env.initial: has shape {list(initial.shape)}, a row for each population, so env needs the member "
            "populations [N]. Flatten a state with several axes."
        )
    return as_populations("env.populations", given, n_agents, len(initial))


def _tells_apart(member: Any, count: int) -> bool:
    """Tell whether a member has a label for each of so many agents or episodes, and not the same for all."""
    if not isinstance(member, Tensor | np.ndarray | list | tuple | range):
        return False
    labels = member.tolist() if isinstance(member, Tensor | np.ndarray) else list(member)
    if not isinstance(labels, list) or len(labels) != count:
        return False
    whole = all(isinstance(x, int | str | np.integer) or (isinstance(x, float) and x.is_integer()) for x in labels)
    return whole and len(set(labels)) > 1


def _shaped(name: str, tensor: Tensor, shape: tuple[int, int]) -> Tensor:
    if tensor.shape != shape:
        raise ValueError(f"{name}: expected shape [E, N] = {list(shape)}, got {list(tensor.shape)}.")
    return tensor
