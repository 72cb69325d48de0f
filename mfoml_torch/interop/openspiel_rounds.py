"""Reading an OpenSpiel game round by round: a mean-field node, a decision, and then any chance nodes.

Like OpenSpiel's own algorithms, it takes states with one observation string for the same, and keeps the first that a
depth-first walk meets. A round holds the nodes of all populations, as OpenSpiel's distributions do.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfoml_torch.game.labels import in_natural_order

_OUT_OF_STEP = (
    "game: its agents do not all go through rounds of one decision, any chance nodes and one mean-field node, "
    "up to one horizon."
)


def key_of(node: Any) -> str:
    """Return what identifies a state."""
    return node.observation_string(0)


def reward_of(node: Any) -> float:
    """Return what a node pays its own population."""
    return node.rewards()[node.mean_field_population()]


class Walk:
    """Follows chance nodes from some `sources` until every path has come to another kind of node.

    Attributes:
        ends: Those nodes, in the natural order of their strings, as (place in the walk, node).
        places: `[2, ends]`, each end's population, and its number among that population's ends.
        moves: Arrays of a source's index, an end's index and the probability.
    """

    def __init__(self, sources: Sequence[Any]) -> None:
        self._nodes: dict[str, Any] = {}
        self._laws: dict[str, dict[str, float]] = {}
        self._twins: list[tuple[Any, Any]] = []
        laws = [self._law(node) for node in sources]
        met = {key: place for place, (key, node) in enumerate(self._nodes.items()) if not node.is_chance_node()}
        keys = in_natural_order(met)
        self.ends, index = [(met[key], self._nodes[key]) for key in keys], {key: i for i, key in enumerate(keys)}
        moves = [(source, index[key], p) for source, law in enumerate(laws) for key, p in law.items()]
        self.moves = tuple(np.array(column) for column in zip(*moves, strict=True))
        owners = [node.mean_field_population() for _, node in self.ends]
        counters: dict[int, Iterator[int]] = defaultdict(itertools.count)
        self.places = np.array([owners, [next(counters[owner]) for owner in owners]])
        origins = np.array([node.mean_field_population() for node in sources])
        if (origins[self.moves[0]] != self.places[0, self.moves[1]]).any():
            raise ValueError("game: its agents change population, or two populations share an observation string.")

    def merged(self) -> str | None:
        """Return a string that was seen to stand for states that differ, and forget the states that were dropped."""
        twins, self._twins = self._twins, []
        return next((key_of(one) for one, two in twins if _preview(one) != _preview(two)), None)

    def _law(self, node: Any) -> dict[str, float]:
        if (key := key_of(node)) in self._nodes:
            self._twins.append((self._nodes[key], node))
            return self._laws[key]
        self._nodes[key], law = node, {} if node.is_chance_node() else {key: 1.0}
        for outcome, probability in node.chance_outcomes() if node.is_chance_node() else ():
            for end, p in self._law(node.child(outcome)).items():
                law[end] = law.get(end, 0.0) + probability * p
        self._laws[key] = law
        return law


def _preview(node: Any) -> list[Any]:
    """Return what an agent meets on one path through the next few nodes."""
    seen: list[Any] = []
    node = node.clone()
    while len(seen) < 4 and not node.is_terminal():
        if node.is_mean_field_node():
            seen.append(reward_of(node))
            size = len(node.distribution_support())
            node.update_distribution([1 / size for _ in range(size)])
        elif node.is_chance_node():
            seen.append(node.chance_outcomes())
            node.apply_action(seen[-1][0][0])
        else:
            seen.append((reward_of(node), node.legal_actions()))
            node.apply_action(node.legal_actions()[0])
    return [*seen, reward_of(node) if node.is_terminal() else None]


class Outcome(NamedTuple):
    """A round under one distribution.

    Attributes:
        keys: The decision nodes' strings.
        pairs: `[pairs, 2]`, each node's index with each of its legal actions.
        walk: Where each pair leads.
        late: `[pairs]`, the mean reward of the node that it leads to.
    """

    keys: list[str]
    pairs: np.ndarray
    walk: Walk
    late: np.ndarray


class Round:
    """One step. Its `nodes` are decision nodes in the first round, and mean-field nodes in the others.

    Attributes:
        places: The nodes' populations and states, as two arrays.
        outcome: That under the uniform distribution.
        steady: Whether its probabilities and late rewards were the same under other distributions.
    """

    def __init__(self, before: Walk, is_first: bool) -> None:
        self.nodes, self.is_first = [node for _, node in before.ends], is_first
        self.places = tuple(before.places)
        self._order = np.argsort([place for place, _ in before.ends]).tolist()
        if not all(node.is_player_node() if is_first else node.is_mean_field_node() for node in self.nodes):
            raise ValueError(_OUT_OF_STEP)
        index, known = {key_of(node): i for i, node in enumerate(self.nodes)}, {}  # type: ignore[var-annotated]
        supports = [] if is_first else [tuple(node.distribution_support()) for node in self.nodes]
        self._support_of = [known.setdefault(support, len(known)) for support in supports]
        # A state that nobody reaches points past the end of the masses, where a 0 is put.
        self._supports = [np.array([index.get(key, -1) for key in support], dtype=int) for support in known]
        owners = self.places[0]
        even, drawn = np.ones(len(owners)), np.random.default_rng(0).dirichlet(np.full(len(owners), 0.5))
        self.outcome, self.steady = self.played(even / np.bincount(owners)[owners]), True
        # The second is no distribution, but shows each state what a full crowd does.
        for masses in () if is_first else (drawn / np.bincount(owners, drawn)[owners], even):
            self._compare(self.played(masses))

    @property
    def is_last(self) -> bool:
        """Whether the game ends with this round."""
        return all(node.is_terminal() for _, node in self.outcome.walk.ends)

    def entries(self, pairs: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the populations, states and actions of some `pairs` `[pairs, 2]`."""
        return *(column[pairs[:, 0]] for column in self.places), pairs[:, 1]

    def moves(self, outcome: Outcome) -> tuple[np.ndarray, ...]:
        """Return the population, state, action, next state and probability of each move."""
        sources, targets, probabilities = outcome.walk.moves
        return *self.entries(outcome.pairs[sources]), outcome.walk.places[1, targets], probabilities

    def decisions(self, masses: np.ndarray) -> list[Any]:
        """Return the decision nodes, given the nodes' `masses`."""
        if self.is_first:
            return self.nodes
        padded, nodes = np.append(masses, 0), [node.clone() for node in self.nodes]
        distributions = [padded[support].tolist() for support in self._supports]
        for node, support in zip(nodes, self._support_of, strict=True):
            node.update_distribution(distributions[support])
        return nodes

    def played(self, masses: np.ndarray) -> Outcome:
        """Walk the round, given the nodes' `masses`. A game that ends at a mean field gets one idle action."""
        nodes = self.decisions(masses)
        keys = [key_of(node) for node in nodes]
        if len(set(keys)) < len(keys) or not all(node.is_player_node() or node.is_terminal() for node in nodes):
            raise ValueError(_OUT_OF_STEP)
        pairs = [(s, a) for s in self._order for a in ([0] if nodes[s].is_terminal() else nodes[s].legal_actions())]
        walk = Walk([nodes[s] if nodes[s].is_terminal() else nodes[s].child(a) for s, a in pairs])
        sources, targets, probabilities = walk.moves
        paid = np.array([reward_of(node) for _, node in walk.ends])
        return Outcome(keys, np.array(pairs), walk, np.bincount(sources, probabilities * paid[targets]))

    def _compare(self, other: Outcome) -> None:
        ours, theirs = ([node for _, node in outcome.walk.ends] for outcome in (self.outcome, other))
        if self.outcome.keys != other.keys or not np.array_equal(self.outcome.pairs, other.pairs):
            raise ValueError(
                "game: its states or its legal actions change with the distribution, so they cannot be listed."
            )
        if list(map(key_of, ours)) != list(map(key_of, theirs)):
            raise ValueError(
                "game: which states can be reached changes with the distribution, so they cannot be listed."
            )
        if any(
            _preview(one)[1:] != _preview(two)[1:]
            for one, two in zip(ours[:: 1 + len(ours) // 16], theirs[:: 1 + len(ours) // 16], strict=True)
        ):
            raise ValueError("game: a state remembers an earlier step's distribution, which its string does not show.")
        arrays = ((*outcome.walk.moves, outcome.late) for outcome in (self.outcome, other))
        self.steady &= all(map(np.array_equal, *arrays))
