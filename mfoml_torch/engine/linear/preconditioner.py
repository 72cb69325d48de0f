"""Riccati's sweep with a guess for its dense matrices, which leaves one sparse factor for each move.

The exact sweep finds that the values follow the masses as δV = y − X δμ, where X is dense. Here X is a multiple of the
rewards' own derivative: a diagonal D², and for a smooth reward a few modes Z, with X⁻¹ = D⁻¹ (I − Z Zᵀ) D⁻¹. The masses
that a node sends are δμ = b + C δV, with C = γ Pᵀ K P, so

    δV = (X⁻¹ + C)⁻¹ (X⁻¹ y − b),

for which I + D C D is factorised, and Woodbury's identity adds the modes.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch

from mfoml_torch.engine import compiled
from mfoml_torch.engine.deadline import check_deadline
from mfoml_torch.engine.linear.coupling import Coupling
from mfoml_torch.engine.linear.response import Response
from mfoml_torch.engine.problem import Problem
from mfoml_torch.engine.sparsity import Sparsity, Walk

# X is this many times the rewards' derivative, since a change of the masses also lasts into later steps.
_STIFFNESS = 1.5
# A factor drops the entries below this, beside the identity.
_SMALL = 0.01
# The modes are found from this many of the rewards' responses to noise, down to this share of the largest.
_SAMPLES, _WEAKEST = 480, 1e-3


@dataclass(frozen=True)
class Factor:
    """One move's `walk`, the `order` of the states, D `[S]` and Z `[S, k]` in it, the factor, and Woodbury's core.

    Z and the core are in float32, which is enough for a guess and lets them stay in the processor's cache.
    """

    walk: Walk
    order: np.ndarray
    scale: np.ndarray
    modes: np.ndarray
    cholesky: tuple[np.ndarray, ...]
    core: np.ndarray

    def values(self, sent: np.ndarray, offsets: np.ndarray | None = None) -> np.ndarray:
        """Return δV `[S]`, from the masses b that are `sent` without it, and from the `offsets` y."""
        scaled = 0.0 if offsets is None else offsets[self.order] / self.scale
        x = scaled - sent[self.order] * self.scale
        compiled.cholesky.solve(x, *self.cholesky)
        if self.modes.size:
            more = (self.modes @ (self.core @ ((x - scaled).astype(np.float32) @ self.modes))).astype(float)
            compiled.cholesky.solve(more, *self.cholesky)
            x += more
        values = np.empty_like(x)
        values[self.order] = x * self.scale
        return values


def factorise(
    problem: Problem, sparsity: Sparsity, coupling: Coupling, response: Response, masses: np.ndarray
) -> list[Factor]:
    """Return each move's factor, at the state `masses` `[N, S]`. They are shared among torch's threads."""
    timeline = problem.timeline
    slopes, modes = _slopes(sparsity, coupling, response.shares)
    typical = np.vdot(masses, slopes) / len(masses) or problem.structure.size
    scales = np.sqrt(_STIFFNESS * np.maximum(timeline.children_mean(slopes), 1e-6 * typical))

    def factor(node: int) -> Factor:
        weights = timeline.plain_discount * response.weights[node]
        return _factor(sparsity, node, weights, response.shares[node], scales[node, sparsity.order], modes)

    factors: list[Factor] = []
    threads = torch.get_num_threads()
    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, timeline.n_moves, threads):
            check_deadline()
            nodes = range(first, min(first + threads, timeline.n_moves))
            factors += (pool.map if threads > 1 else map)(factor, nodes)
    return factors


def _factor(
    sparsity: Sparsity, node: int, weights: np.ndarray, shares: np.ndarray, scale: np.ndarray, modes: np.ndarray
) -> Factor:
    small, (rows, probabilities, _) = _SMALL * (_WEAKEST if modes.size else 1), sparsity.walks[node]
    vectors, counts = np.empty((*rows.shape, sparsity.places.shape[1])), np.empty(len(rows), np.uint32)
    compiled.responses.deviations(
        scale, weights, shares, rows, probabilities, sparsity.slots, sparsity.places, small, vectors, counts
    )
    starts, kept = map(np.empty_like, sparsity.pattern)
    entries, pivots = np.empty(len(kept)), np.empty(len(rows))
    compiled.cholesky.factorise(
        vectors, counts, sparsity.places, *sparsity.uses, *sparsity.pattern, small, starts, kept, entries, pivots
    )
    cholesky = starts, kept[: starts[-1]].copy(), entries[: starts[-1]].copy(), pivots
    core = np.empty((0, 0), np.float32)
    if modes.size:
        compiled.cholesky.whiten(whitened := modes.astype(float), *cholesky)
        whitened = whitened.astype(np.float32)
        lower = np.linalg.cholesky(np.eye(modes.shape[1], dtype=np.float32) - whitened.T @ whitened)
        core = torch.cholesky_inverse(torch.from_numpy(lower)).numpy()
    return Factor(sparsity.walks[node], sparsity.order, scale, modes, cholesky, core)


def _slopes(sparsity: Sparsity, coupling: Coupling, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return D² `[N, S]` before its multiple, and Z, from how the mean rewards answer random changes of the masses."""
    generator, (n_nodes, n_states, _) = np.random.default_rng(0), shares.shape

    def answer() -> np.ndarray:
        signs = generator.choice([-1.0, 1.0], (n_nodes, n_states, 1))
        rewards = coupling.times(signs if coupling.reads == 1 else signs * shares)
        return rewards[..., 0] if coupling.moves == 1 else np.einsum("nsa,nsa->ns", shares, rewards)

    if coupling.blocks is not None:
        return abs(answer()), np.empty((n_states, 0), np.float32)
    if sparsity.modes is None:
        samples = np.concatenate([answer()[:_SAMPLES] for _ in range(-(-_SAMPLES // n_nodes))])
        sparsity.modes = _modes(samples[:, sparsity.order])
    squares, (vectors, share) = (answer() ** 2 + answer() ** 2) / 2, sparsity.modes
    if vectors.size:
        squares[:] = squares.mean(1, keepdims=True)
    return share * np.sqrt(squares), vectors


def _modes(samples: np.ndarray) -> tuple[np.ndarray, float]:
    """Return Z `[S, k]` for the map that made the `samples` `[M, S]` of noise, and D² over their typical size.

    There are no modes unless the map's rank is low.
    """
    samples = samples[samples.any(1)]
    squares, mixtures = np.linalg.eigh(samples @ samples.T)
    least = _WEAKEST**2 * squares.max(initial=0)
    if not (kept := squares > least).any() or kept.sum() > 0.8 * min(samples.shape):
        return np.empty((samples.shape[1], 0), np.float32), 1.0
    squares = squares[kept]
    vectors = samples.T @ mixtures[:, kept] * np.sqrt((1 - np.sqrt(least / squares)) / squares)
    return np.ascontiguousarray(vectors, np.float32), np.sqrt(least / len(samples) / np.mean(samples**2))
