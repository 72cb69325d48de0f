"""A reward that is linear in features of the flow, fitted in closed form to all data so far."""

import itertools
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.equations import crowd
from mfoml_torch.engine.modes import as_list
from mfoml_torch.engine.tables import blocks
from mfoml_torch.estimators import features
from mfoml_torch.estimators.estimator import Estimator, as_features
from mfoml_torch.estimators.experience import Experience
from mfoml_torch.estimators.regression import Regression, due

_MAX_FEATURES = 1600
_MAX_PASSES = 4
# With more features in use a pass takes up to a second, so all choices but the first make do with one.
_DEAR_FEATURES = 400
_OUTLIER = 300
_CHUNK_ENTRIES = 2**22


class _Term(NamedTuple):
    """A `basis` of one kind of `crowd`, with weights of its own for each value of the `axes`, out of "tsa".

    States are flat. With several populations, the axis "p" is the population, and "x" the state within one.
    A crowd may then say whose it is, as in "total s".
    """

    basis: str
    crowd: str
    axes: str


_CROWDS = ("s", "sa", "a")
# Plain terms come first. They get the first chance to explain the data, and the last are dropped in a large game.
_TERMS = [
    *(_Term("one", "", axes) for axes in ("", "a", "t")),
    *(_Term("features", "", axes) for axes in ("", "a", "t")),
    _Term("one", "", "s"),
    *(_Term(basis, crowd, "") for crowd in _CROWDS for basis in ("line", "log", "square")),
    *(_Term("steps", crowd, "") for crowd in _CROWDS),
    *(_Term("one", "", axes) for axes in ("ta", "sa", "ts")),
    *(_Term("means", "", axes) for axes in ("a", "s")),
    *(_Term(basis, crowd, crowd) for crowd in _CROWDS for basis in ("line", "log")),
    *(_Term("all", crowd, axes) for axes in ("a", "s") for crowd in ("a", "s")),
    *(_Term(basis, crowd, "t") for crowd in _CROWDS for basis in ("line", "log")),
    *(_Term("all", crowd, "sa") for crowd in ("a", "s", "sa")),
    *(_Term(basis, crowd, "t" + crowd) for crowd in ("s", "a") for basis in ("line", "log")),
    *(_Term("square", crowd, crowd) for crowd in _CROWDS),
    *(_Term("steps", crowd, crowd) for crowd in ("a", "s")),
]
_WHOSE = [f"{whose} {crowd}" for whose in ("own", "total") for crowd in _CROWDS if (whose, crowd) != ("total", "a")]
# A game with populations has these too, ahead of the terms that have weights for each state of each population.
_POPULATION_TERMS = [
    *(_Term("one", "", axes) for axes in ("p", "x", "pa")),
    _Term("features", "", "p"),
    *(_Term(basis, crowd, "") for basis in ("line", "log", "square", "steps") for crowd in _WHOSE),
    *(_Term("line", f"each {crowd}", "p") for crowd in _CROWDS),
    *(_Term(basis, crowd, "p") for crowd in ("own s", "total s") for basis in ("line", "log")),
    *(_Term("line", "total s", axes) for axes in ("x", "a")),
    *(_Term("one", "", axes) for axes in ("xa", "tp", "tx")),
]
# A weight for every state of every population would take (P·S)² sums, so only games of up to so many states have it.
_FEW_STATES = 40


class LinearReward(Estimator):
    """Regresses the reward on the step, state and action, and on features of the flow. It has nothing to tune.

    The candidates are the share of agents with the same state, action or both, with curves of those shares, and the
    shares of all states, actions or pairs. Each may have one weight, or one for each step, state or action. The
    marginal likelihood decides which stay, so a plain game gets a plain model. It keeps at most 1,600 candidates,
    as sums of fixed size, and an offset for each step, state and action. Several populations add the crowds of each
    and of all together, and weights for each population.

    Weights from every pair to every pair are offered up to about 30 pairs, and from every state to every state up to 40
    states in all populations. A larger game with such effects needs a network. Neither a large constant nor a penalty
    such as −1e9 disturbs the fit. A pair that was never seen gets the lowest mean reward.

    Args:
        state_features: `[S, D]`, such as coordinates, in which rewards may be linear.
        cautious: Whether a pair that was never seen gets the lowest reward seen, or the regression's guess.
    """

    data_buffers = "gram", "moments", "squares", "samples", "counts", "feature_sums", "reward_sums", "chosen_at"
    state_features: Tensor | None
    gram: Tensor
    moments: Tensor
    squares: Tensor
    samples: Tensor
    counts: Tensor
    references: Tensor
    feature_sums: Tensor
    reward_sums: Tensor
    ratios: Tensor
    offset_ratio: Tensor
    weights: Tensor
    offsets: Tensor
    chosen_at: Tensor
    lowest: Tensor
    unseen: Tensor

    def __init__(self, state_features: TensorLike | None = None, cautious: bool = True) -> None:
        super().__init__()
        self.register_buffer("state_features", as_features("state", state_features))
        self.cautious = checks.flag("cautious", cautious)

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        sizes = {"t": horizon, "s": n_states, "p": self.n_populations, "x": like.shape[-1], "a": n_actions}
        flow = like.new_zeros(n_states, n_actions)
        self.terms: dict[_Term, tuple[int, ...]] = {}  # the shape [T|1, S|1, A|1, k] of each term's weights
        for term in self._candidates(n_states):
            counts = (math.prod(sizes[axis] for axis in term.axes if axis in kind) for kind in ("t", "spx", "a"))
            shape = (*counts, self._basis(term, flow, partial(crowd, flow=flow)).shape[-1])
            if sum(map(math.prod, [shape, *self.terms.values()])) <= _MAX_FEATURES:
                self.terms[term] = shape
        self.sizes = [math.prod(shape) for shape in self.terms.values()]
        total, cells = sum(self.sizes), (horizon, n_states * n_actions)
        per_cell = sum(shape[-1] for shape in self.terms.values())
        checks.check_size("LinearReward", (*cells, per_cell), "MLPReward is smaller.")
        shapes = {"gram": (total, total), "moments": (total,), "weights": (total,), "ratios": (len(self.sizes),)}
        shapes |= dict.fromkeys(("counts", "references", "reward_sums", "offsets"), cells)
        shapes["feature_sums"] = (*cells, per_cell)
        shapes |= dict.fromkeys(("squares", "samples", "offset_ratio", "chosen_at", "lowest"), ())
        for name, shape in shapes.items():
            self.register_buffer(name, like.new_zeros(shape, dtype=torch.float64))
        self.offset_ratio.fill_(100)  # left out at first, their part would be taken by terms of the flow
        self.register_buffer("unseen", like.new_zeros(n_states, n_actions, dtype=torch.bool))

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        crowds = cache(partial(crowd, flow=flow))
        by_shape: dict[torch.Size, Any] = {}  # narrow terms are summed before they are broadcast
        parts = zip(self.terms.items(), self.weights.split(self.sizes), as_list(self.ratios), strict=True)
        for (term, shape), weights, ratio in parts:
            if ratio:
                table = self._by_state(term, weights.view(shape)[t if "t" in term.axes else 0])
                part = table[..., 0] if term.basis == "one" else _dot(table, self._basis(term, flow, crowds))
                by_shape[part.shape] = by_shape.get(part.shape, 0) + part
        return torch.where(self.unseen, self.lowest, sum(by_shape.values(), self.offsets[t].view(flow.shape)))

    def update(self, experience: Experience) -> None:
        """Add episodes to the sums, and fit again."""
        self._apply(lambda x: x.double() if x.is_floating_point() else x, recurse=False)
        experience = self.arranged(experience)
        per_episode = self.feature_sums[0].numel()
        size, columns = max(1, _CHUNK_ENTRIES // per_episode), self._columns()
        for first in range(0, len(experience), size):
            self._add(experience[first : first + size], columns)
        choose, first = due(self.counts.sum(), self.chosen_at), not self.chosen_at
        for _ in range(_MAX_PASSES):
            before = torch.cat([self.ratios, self.offset_ratio[None]]) > 0
            self._fit(choose, columns)
            settled = torch.equal(before, torch.cat([self.ratios, self.offset_ratio[None]]) > 0)
            if settled or not choose or (not first and self._n_in_use() > _DEAR_FEATURES):
                break
        self.lowest = (self.references + self.reward_sums / self.counts)[self.counts > 0].min()
        self.unseen = (self.counts.sum(0) == 0).view_as(self.unseen) & self.cautious

    def _candidates(self, n_states: int) -> list[_Term]:
        terms = _TERMS
        if self.n_populations:
            first = terms.index(_Term("one", "", "s"))
            terms = [*terms[:first], *_POPULATION_TERMS, *terms[first:]]
            terms = [x for x in terms if x.basis != "all" or x.crowd == "a" or n_states <= _FEW_STATES]
        terms = [x for x in terms if self.state_features is not None or x.basis not in ("features", "means")]
        return [x for x in terms if not (self.stationary and "t" in x.axes)]

    def _by_state(self, term: _Term, table: Tensor) -> Tensor:
        """Return a term's weights `[..., S|1, A|1, k]` with a row for each flat state, unless all have the same."""
        if "p" in term.axes:
            return table.repeat_interleave(len(self.unseen) // self.n_populations, -3)
        return table.tile(self.n_populations, 1, 1) if "x" in term.axes else table

    def _n_in_use(self) -> int:
        return sum(itertools.compress(self.sizes, self.ratios.tolist()))

    def _basis(self, term: _Term, flow: Tensor, crowds: Callable[[str], Tensor]) -> Tensor:
        """Return a term's features `[..., S|1, A|1, k]`, given the `crowds` of each kind in the flow."""
        if term.basis == "one":
            return flow.new_ones(1, 1, 1)
        if term.basis == "all":
            return crowds(term.crowd).flatten(-2)[..., None, None, :]
        if term.basis in ("features", "means") and self.state_features is not None:
            own = self._standard_features(self.state_features.to(flow))
            return own.unsqueeze(1) if term.basis == "features" else (crowds("s")[..., 0] @ own)[..., None, None, :]
        whose, _, kind = term.crowd.rpartition(" ")
        if not whose:
            return features.curve(term.basis, crowds(kind))
        met = features.across_populations(whose, kind, self._by_population(flow), self.shares)
        return features.curve(term.basis, met).flatten(-2)

    def _columns(self) -> Tensor:
        """Return `[T, S·A, k]`, the weights that each cell's features meet."""
        numbers = torch.arange(len(self.weights), device=self.weights.device).split(self.sizes)
        parts = zip(numbers, self.terms.items(), strict=True)
        tables = [self._by_state(term, part.view(shape)) for part, (term, shape) in parts]
        return torch.cat([table.expand(len(self.counts), *self.unseen.shape, -1) for table in tables], -1).flatten(1, 2)

    def _add(self, experience: Experience, all_columns: Tensor) -> None:
        flow = experience.flow.double()
        counts, sums = (experience.by_pair(x).flatten(2).double() for x in (experience.count, experience.reward_sum))
        # A sample is the mean of the agents in one pair, who share the model's error and so are no separate evidence.
        # Sums are of differences from the first mean seen in each cell, which keeps their digits.
        self.references = torch.where(self.counts > 0, self.references, (sums.sum(0) / counts.sum(0)).nan_to_num())
        sums = sums - counts * self.references
        self.squares += (sums.square() / counts).nansum()
        self.samples += (counts > 0).sum()
        crowds = cache(partial(crowd, flow=flow))
        tables, order = _by_kind({term: self._basis(term, flow, crowds) for term in self.terms}, flow)
        pairs, steps = counts.any(0).T.nonzero().T
        for part in blocks(len(pairs), len(flow) * len(order), _CHUNK_ENTRIES // 4):
            t, pair = steps[part], pairs[part]
            state, action = pair // flow.shape[-1], pair % flow.shape[-1]
            rows = torch.cat([table[t, state, action] for table in tables], -1)  # [cells, E, k]
            weighted, columns = rows * counts[:, t, pair].T.unsqueeze(-1), all_columns[t, pair][:, order]
            _add_products(self.gram, weighted, rows, columns, pair, int((~self._timed()).sum()))
            self.moments.index_add_(0, columns.flatten(), (sums[:, t, pair].T.unsqueeze(1) @ rows).flatten())
            self.feature_sums[t[:, None], pair[:, None], order] += weighted.sum(1)
        self.counts += counts.sum(0)
        self.reward_sums += sums.sum(0)

    def _fit(self, choose: bool, columns: Tensor) -> None:
        """Fit the terms with the offsets integrated out, and then the offsets. With `choose`, improve the ratios."""
        baseline = self._baseline()
        shift = baseline - self.references
        reward_sums = self.reward_sums - self.counts * shift
        total_squares = (self.squares - (shift * (self.reward_sums + reward_sums)).sum()).clamp(min=0)
        # An offset takes this part of its cell's summed residual.
        taken, gram = self.offset_ratio / (1 + self.offset_ratio * self.counts), self.gram.clone()
        if self.offset_ratio > 0:
            self._take_off(gram, columns, taken, self._by_feature((self.ratios > 0) | choose))
        removed = (shift + taken * reward_sums).unsqueeze(-1) * self.feature_sums
        moments = self.moments.index_add(0, columns.flatten(), -removed.flatten())
        problem = Regression(
            gram[None],
            moments[None, :, None],
            squares=(total_squares - (taken * reward_sums.square()).sum())[None],
            samples=self.samples[None],
            outputs=gram.new_ones(1),
            least_error=(1e-9 * total_squares + 1e-26 * (self.counts * baseline.square()).sum())[None],
            sizes=self.sizes,
        )
        if choose:
            self.ratios, self.chosen_at = problem.improved(self.ratios[None])[0], self.counts.sum()
        weights, error = problem.solved(self.ratios[None])
        self.weights = weights.flatten()
        residuals = reward_sums - (self.feature_sums * self.weights[columns]).sum(-1)
        self.offsets, error = baseline + taken * residuals, error + (taken * residuals.square()).sum()
        ratio = problem.best_ratio(self.counts.view(1, -1), residuals.square().view(1, -1), error, self.counts.max())
        # Uncapped, the offsets would leave nothing but rounding to the other terms.
        self.offset_ratio = ratio[0].clamp(max=1e5 / self.counts.max())

    def _take_off(self, gram: Tensor, columns: Tensor, taken: Tensor, wanted: Tensor) -> None:
        """Subtract from `gram` each cell's summed features times themselves, and times `taken` `[T, S·A]`.

        Only the features that are `wanted` `[k]` take part.
        """
        pair, t = self.counts.T.nonzero().T
        lasting, timed = ((wanted & x).nonzero()[:, 0] for x in (~self._timed(), self._timed()))
        sums, columns = (x[..., torch.cat([lasting, timed])][t, pair] for x in (self.feature_sums, columns))
        _add_products(gram, (-taken[t, pair, None] * sums)[:, None], sums[:, None], columns, pair, len(lasting))

    def _timed(self) -> Tensor:
        """Return `[k]`, which of a cell's features meet other weights at each step."""
        return self._by_feature(self.ratios.new_tensor(["t" in term.axes for term in self.terms]) > 0)

    def _by_feature(self, by_term: Tensor) -> Tensor:
        return by_term.repeat_interleave(
            torch.tensor([shape[-1] for shape in self.terms.values()], device=by_term.device)
        )

    def _baseline(self) -> Tensor:
        """Return `[T, S·A]`, what is taken off before the fit, since a large constant or penalty would drown the rest.

        It is the median reward, or a cell's own mean if that is an outlier.
        """
        means = self.references + self.reward_sums / self.counts  # NaN where unseen
        within = (self.squares - (self.reward_sums.square() / self.counts).nansum()).clamp(min=0) / self.samples
        gaps = means - means.nanmedian()
        gaps = gaps.masked_fill(gaps.abs() <= _OUTLIER * torch.maximum(within.sqrt(), gaps.abs().nanmedian()), 0)
        return means.nanmedian() + torch.where(self.counts > 0, gaps, gaps.nanmedian(0).values.nan_to_num())


def _dot(weights: Tensor, basis: Tensor) -> Tensor:
    """Sum the product over the last axis, which `einsum` is slow to do if that has one entry."""
    return (weights * basis)[..., 0] if basis.shape[-1] == 1 else torch.einsum("...k,...k->...", weights, basis)


def _by_kind(bases: dict[_Term, Tensor], flow: Tensor) -> tuple[list[Tensor], Tensor]:
    """Join the `bases` that read the same axes of a flow `[E, T, S, A]`, so that they are looked up at once.

    Returns views `[T, S, A, E, j]`, with those of timed terms last, and the place `[k]` that each feature had.
    """
    sizes = [basis.shape[-1] for basis in bases.values()]
    kinds: dict[tuple[bool, torch.Size], list[tuple[Tensor, Tensor]]] = {}
    for (term, basis), places in zip(
        bases.items(), torch.arange(sum(sizes), device=flow.device).split(sizes), strict=True
    ):
        kinds.setdefault(("t" in term.axes, basis.shape[:-1]), []).append((basis, places))
    groups = [kinds[kind] for kind in sorted(kinds)]
    tables = [torch.cat([basis for basis, _ in group], -1).expand(*flow.shape, -1).movedim(0, -2) for group in groups]
    return tables, torch.cat([places for group in groups for _, places in group])


def _add_products(gram: Tensor, left: Tensor, right: Tensor, columns: Tensor, pair: Tensor, lasting: int) -> None:
    """Add the symmetric `left`ᵀ `right` of n cells, from `[n, E, k]`, to `gram` at their `columns` `[n, k]`.

    The cells are in the order of their `pair` `[n]`. The first `lasting` features meet the same weights at every step,
    so a pair's products of those are summed before they are scattered.
    """
    entries, size, counts = gram.view(-1), len(gram), pair.unique_consecutive(return_counts=True)[1]
    by_pair = (x[..., :lasting].flatten(0, 1).split((counts * x.shape[1]).tolist()) for x in (left, right))
    for own, one, two in zip(columns[counts.cumsum(0) - 1, :lasting], *by_pair, strict=True):
        entries.scatter_add_(0, own.add(own[:, None], alpha=size).flatten(), (one.T @ two).flatten())
    crossed, rows = left[..., lasting:].mT @ right, columns[:, lasting:, None]
    entries.scatter_add_(0, (rows * size + columns[:, None]).flatten(), crossed.flatten())
    entries.scatter_add_(0, (rows + size * columns[:, None, :lasting]).flatten(), crossed[..., :lasting].flatten())
