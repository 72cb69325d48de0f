"""The linear system of a Markov chain that leaks: (L x)_s = leak_s x_s + Σ_m w_sm (x_s − x_target(s, m)).

With the probabilities w of the moves, it gives the values of a policy, and transposed, the time spent in each state.
Nothing in it is a difference 1 − p, so a probability of 1e-20 counts as exactly as any other.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu
from torch import Tensor

from mfoml_torch.engine.deadline import check_deadline
from mfoml_torch.engine.modes import NoGradient, in_forward_mode_twice, on_values, suits_numpy

# A pivot starts at 1. One that ends below this has lost too many digits, and the elimination is done without loss.
_SMALL_PIVOT = 1e-6

# Solves with the transpose of I − jumps, or `back` with that matrix itself.
Solver = Callable[[np.ndarray, bool], np.ndarray]


def solve(weights: Tensor, targets: Tensor, leak: Tensor, right: Tensor, transposed: bool = False) -> Tensor:
    """Return x `[S]`, from `weights` and `targets` `[S, M]`, `leak` and `right` `[S]`. It is differentiable."""
    if suits_numpy(weights, leak, right):
        return _solved(weights, targets, leak, right, transposed)
    if in_forward_mode_twice():
        raise NoGradient("A stationary game has no forward derivative of a forward one. Use jacfwd(jacrev(...)).")
    return _Solve.apply(weights, targets, leak, right, transposed)


def arrivals(amounts: Tensor, targets: Tensor) -> Tensor:
    """Return `[S]`, the sum of the `amounts` `[S, ...]` that go to each state."""
    return amounts.new_zeros(len(amounts)).scatter_add(0, targets.flatten(), amounts.flatten())


def as_matrix(weights: np.ndarray, targets: np.ndarray) -> sparse.csr_matrix:
    """Return the moves to other states as a matrix `[S, S]`."""
    return _compressed(
        sparse.csr_matrix, weights, targets, (weights > 0) & (targets != np.arange(len(targets))[:, None])
    )


def _compressed(kind: Any, entries: np.ndarray, places: np.ndarray, kept: np.ndarray) -> Any:
    """Return the `kept` entries `[S, M]` as a matrix, in which each state has a row or else a column."""
    matrix = kind((entries[kept], places[kept], np.append(0, kept.sum(1).cumsum())), (len(kept),) * 2)
    matrix.sum_duplicates()
    return matrix


class _Solve(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(weights: Tensor, targets: Tensor, leak: Tensor, right: Tensor, transposed: bool) -> Tensor:
        return on_values(lambda w, to, out, b: [_solved(w, to, out, b, transposed)], weights, targets, leak, right)[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.transposed = inputs[-1]
        ctx.save_for_backward(*inputs[:3], output)
        ctx.save_for_forward(*inputs[:3], output)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        weights, targets, leak, x = ctx.saved_tensors
        pulled = _Solve.apply(weights, targets, leak, cotangent, not ctx.transposed)
        rows, columns = (x, pulled) if ctx.transposed else (pulled, x)
        return rows[:, None] * (columns[targets] - columns[:, None]), None, -rows * columns, pulled, None

    @staticmethod
    def jvp(ctx: Any, of_weights: Tensor, _: None, of_leak: Tensor, of_right: Tensor, __: None) -> Tensor:
        weights, targets, leak, x = ctx.saved_tensors
        moved = arrivals(x[:, None] * of_weights, targets) if ctx.transposed else (of_weights * x[targets]).sum(-1)
        right = of_right + moved - (of_leak + of_weights.sum(-1)) * x
        return _Solve.apply(weights, targets, leak, right, ctx.transposed)


def _solved(weights: Tensor, targets: Tensor, leak: Tensor, right: Tensor, transposed: bool) -> Tensor:
    w, leaks, b = (x.numpy(force=True).astype(float) for x in (weights, leak, right))
    to, states = targets.numpy(force=True), np.arange(len(w))
    w[to == states[:, None]] = 0
    totals = np.maximum(leaks + w.sum(1), 1e-300)
    jumps, leaks = w / totals[:, None], leaks / totals
    solved = _dense(jumps, leaks) if to.shape[1] == len(w) and (to == states).all() else _sparse(jumps, to, leaks)
    return torch.from_numpy(solved(b, False) / totals if transposed else solved(b / totals, True)).to(right)


def _dense(jumps: np.ndarray, leaks: np.ndarray) -> Solver:
    """Factorise (I − jumps)ᵀ. Its columns are dominant, so no rows are swapped, and no solution turns negative."""
    factors, pivots, _ = lapack.dgetrf((np.eye(len(jumps)) - jumps).T, overwrite_a=True)
    if not factors.diagonal().min() > _SMALL_PIVOT:
        # Grassmann, Taksar and Heyman (1985): a pivot is all that still leaves its state, and needs no subtraction.
        factors, pivots, leaks = -jumps.T, np.arange(len(jumps), dtype=pivots.dtype), leaks.copy()
        for k in range(len(jumps)):
            factors[k, k] = pivot = max(leaks[k] - factors[k + 1 :, k].sum(), 1e-300)
            factors[k + 1 :, k] /= pivot
            factors[k + 1 :, k + 1 :] -= np.outer(factors[k, k + 1 :], factors[k + 1 :, k]).T
            leaks[k + 1 :] -= factors[k, k + 1 :] * (leaks[k] / pivot)
    return lambda right, back: lapack.dgetrs(factors, pivots, right, trans=int(back))[0]


def _sparse(jumps: np.ndarray, targets: np.ndarray, leaks: np.ndarray) -> Solver:
    """Likewise. One rounding more on the diagonal keeps a pivot from cancelling to 0."""
    entries = np.column_stack([-jumps, np.full(len(leaks), 1 + 2 * np.finfo(float).eps)])
    matrix = _compressed(sparse.csc_matrix, entries, np.column_stack([targets, np.arange(len(leaks))]), entries != 0)
    factors = splu(matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True}, diag_pivot_thresh=0.1)
    if factors.U.diagonal().min() > _SMALL_PIVOT:
        return lambda right, back: factors.solve(right, "T" if back else "N")
    return _censored(as_matrix(jumps, targets), leaks)


def _censored(jumps: sparse.csr_matrix, leaks: np.ndarray) -> Solver:
    """Eliminate without subtraction too. Each round takes out states of which no two are neighbours, all at once."""
    check_deadline()
    size, generator, rounds = len(leaks), np.random.default_rng(0), []
    while 10 * jumps.nnz < size**2 and size > 100:
        sources, targets = (jumps + jumps.T).nonzero()
        rank, kept = np.bincount(sources, minlength=size) + generator.random(size), np.zeros(size, bool)
        kept[sources[rank[sources] > rank[targets]]] = True
        into, out = jumps[kept][:, ~kept], jumps[~kept][:, kept]
        jumps, leaks = jumps[kept][:, kept] + into @ out, leaks[kept] + into @ leaks[~kept]
        jumps = jumps - sparse.diags(jumps.diagonal())
        totals = np.maximum(leaks + jumps @ np.ones(size := len(leaks)), 1e-300)
        jumps, leaks = (sparse.diags(1 / totals) @ jumps).tocsr(), leaks / totals
        rounds.append((kept, into, out, totals))
    last = _dense(jumps.toarray(), leaks) if size else lambda right, _: right

    def solved(right: np.ndarray, back: bool) -> np.ndarray:
        rights = [right.copy()]
        for kept, into, out, totals in rounds:
            right = (right[kept] + into @ right[~kept]) / totals if back else right[kept] + out.T @ right[~kept]
            rights.append(right)
        x = last(rights.pop(), back)
        for (kept, into, out, totals), whole in zip(rounds[::-1], rights[::-1], strict=True):
            whole[kept] = x = x if back else x / totals
            whole[~kept] += out @ x if back else into.T @ x
            x = whole
        return x

    return solved
