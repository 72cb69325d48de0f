"""The equations of a game, along its steps.

A kernel is each pair's row `[S, A]`, and the rows' probabilities and targets `[T or 1, R, K]`. A dense one has no
targets. Pairs share a row where they lead to the same place before the noise acts, as most do on a grid. An
argument that is not wanted is an empty array. `slots` `[T, 2]` are the rows of a buffer that each step shares with its
parent and with its children.
"""

import numpy as np
from numpy import ndarray

from mfoml_torch.engine.compiled.loop import any_order, in_order, loop

_KERNEL = "uint32[:, ::1], real[:, :, ::1], uint32[:, :, ::1]"
_TABLE = "real[:, :, ::1]"


@loop("int64(real[:, :, :], int64[:, :, :], uint32[:, ::1], int64[:, ::1])")
def share_rows(probabilities: ndarray, targets: ndarray, rows: ndarray, firsts: ndarray) -> int:
    """Write each pair's row, and each row's first state and action. Return how many rows there are.

    A pair is compared only with the last row whose likeliest target is the same. It returns 0 as soon as the first
    eighth of the states has shown that few pairs share a row.
    """
    last, count = np.full(len(rows), -1), 0
    for s in range(rows.shape[0]):
        if s == max(len(rows) // 8, 64) and count > 0.9 * s * rows.shape[1]:
            return 0
        for a in range(rows.shape[1]):
            top = 0
            for k in range(probabilities.shape[2]):
                top = k if probabilities[s, a, k] > probabilities[s, a, top] else top
            row = last[targets[s, a, top]]
            same, i, j = row >= 0, firsts[row, 0], firsts[row, 1]
            for k in range(probabilities.shape[2] * same):
                same &= (probabilities[s, a, k] == probabilities[i, j, k]) & (targets[s, a, k] == targets[i, j, k])
            if not same:
                last[targets[s, a, top]] = row = count
                firsts[row, 0], firsts[row, 1], count = s, a, count + 1
            rows[s, a] = row
    return count


@any_order
def _push(sent: ndarray, probabilities: ndarray, targets: ndarray, masses: ndarray) -> None:
    """Write the masses that arrive, from those `sent` `[R]` along each row, and set those to 0."""
    masses[:] = 0
    for row in range(len(sent)):
        moving, sent[row] = sent[row], 0
        if targets.size:
            for k in range(probabilities.shape[1]):
                masses[targets[row, k]] += moving * probabilities[row, k]
        else:
            for k in range(probabilities.shape[1]):
                masses[k] += moving * probabilities[row, k]


@any_order
def _expect_dense(values: ndarray, probabilities: ndarray, means: ndarray) -> None:
    for row in range(len(probabilities)):
        first = second = values.dtype.type(0)
        for k in range(probabilities.shape[1]):
            first, second = first + probabilities[row, k] * values[0, k], second + probabilities[row, k] * values[-1, k]
        means[row, 0], means[row, 1] = first, second


@in_order
def _expect(values: ndarray, probabilities: ndarray, targets: ndarray, means: ndarray) -> None:
    """Write each row's P V `[R, 2]` for one or two `values` `[1 or 2, S]`."""
    if not targets.size:
        return _expect_dense(values, probabilities, means)
    both = len(values) > 1
    for row in range(len(probabilities)):
        first = second = values.dtype.type(0)
        for k in range(probabilities.shape[1]):
            weight, target = probabilities[row, k], targets[row, k]
            first += weight * values[0, target]
            if both:
                second += weight * values[1, target]
        means[row, 0], means[row, 1] = first, second


@loop(f"void({_TABLE}, {_KERNEL}, real[:, ::1])")
def push_forward(flows: ndarray, rows: ndarray, probabilities: ndarray, targets: ndarray, masses: ndarray) -> None:
    """Write Pᵀ L into `masses` `[N, S]`, for `flows` `[N, S, A]`."""
    sent = np.zeros(probabilities.shape[1], probabilities.dtype)
    for n in range(len(flows)):
        for s in range(rows.shape[0]):
            for a in range(rows.shape[1]):
                sent[rows[s, a]] += flows[n, s, a]
        _push(sent, probabilities[n % len(probabilities)], targets[n % len(targets)], masses[n])


@loop(f"void(real[:, ::1], {_KERNEL}, {_TABLE})")
def expect(values: ndarray, rows: ndarray, probabilities: ndarray, targets: ndarray, out: ndarray) -> None:
    """Write P V into `out` `[N, S, A]`, for `values` `[N, S]`."""
    means = np.empty((probabilities.shape[1], 2), probabilities.dtype)
    for n in range(len(values)):
        _expect(values[n : n + 1], probabilities[n % len(probabilities)], targets[n % len(targets)], means)
        for s in range(rows.shape[0]):
            for a in range(rows.shape[1]):
                out[n, s, a] = means[rows[s, a], 0]


@loop(f"void({_TABLE}, {_KERNEL}, int64[:, ::1], real[:, ::1], real[:, ::1], {_TABLE})")
def forward(
    policy: ndarray,
    rows: ndarray,
    probabilities: ndarray,
    targets: ndarray,
    slots: ndarray,
    inflow: ndarray,
    masses: ndarray,
    flow: ndarray,
) -> None:
    """Write the `flow` `[T, S, A]` of a `policy` and an `inflow` `[T, S]`. The buffer `masses` `[M, S]` holds zeros."""
    sent = np.zeros(probabilities.shape[1], probabilities.dtype)
    for t in range(len(policy)):
        for s in range(rows.shape[0]):
            mass = masses[slots[t, 0], s] + inflow[t, s]
            for a in range(rows.shape[1]):
                flow[t, s, a] = moving = mass * policy[t, s, a]
                sent[rows[s, a]] += moving
        _push(sent, probabilities[t % len(probabilities)], targets[t % len(targets)], masses[slots[t, 1]])


@loop(
    f"void({_TABLE}, {_KERNEL}, real, real, {_TABLE}, int64[:, ::1], float64[::1], boolean[:, :, ::1], "
    f"{(_TABLE + ', ') * 3} real[::1])"
)
def backward(
    rewards: ndarray,
    rows: ndarray,
    probabilities: ndarray,
    targets: ndarray,
    discount: float,
    temperature: float,
    values: ndarray,
    slots: ndarray,
    weights: ndarray,
    allowed: ndarray,
    policy: ndarray,
    flow: ndarray,
    q: ndarray,
    gaps: ndarray,
) -> None:
    """Write the `q` `[T, S, A]` of a `policy`, or else of the best response, and the `gaps` `[T]` of a `flow`.

    The buffer `values` `[M, 2, S]` is for the best response's and the policy's, and holds zeros at first.
    A step adds its own to its parent's by its `weights` `[T]`. `rewards` and `allowed` may have one step for all.
    With a policy, `q` must be wanted.
    """
    means, best_q = (
        np.empty((probabilities.shape[1], 2), probabilities.dtype),
        np.empty(rows.shape[1], probabilities.dtype),
    )
    for t in range(len(gaps) - 1, -1, -1):
        later = values[slots[t, 1]][: 2 if policy.size else 1]
        _expect(later, probabilities[t % len(probabilities)], targets[t % len(targets)], means)
        values[slots[t, 1]], before, weight = 0, values[slots[t, 0]], weights[t]
        # Stand-ins for what is not wanted cost less than a test in the innermost loop would.
        earned, free, gap = rewards[t % len(rewards)], allowed[t % len(allowed)], 0.0
        masses = flow[t] if flow.size else earned
        for s in range(rows.shape[0]):
            best, own, lost = values.dtype.type(-np.inf), 0.0, 0.0
            for a in range(rows.shape[1]):
                best_q[a] = one = earned[s, a] + discount * means[rows[s, a], 0]
                one = one if free[s, a] else -np.inf
                best = one if one > best else best
            if temperature:
                total = 0.0
                for a in range(rows.shape[1]):
                    total += np.exp((best_q[a] - best) / temperature) if free[s, a] else 0
                best += temperature * np.log(total)
            for a in range(rows.shape[1]):
                lost += masses[s, a] * (best - best_q[a])
            if policy.size:
                for a in range(rows.shape[1]):
                    q[t, s, a] = two = earned[s, a] + discount * means[rows[s, a], 1]
                    own += policy[t, s, a] * two
                before[1, s] += weight * own
            elif q.size:
                for a in range(rows.shape[1]):
                    q[t, s, a] = best_q[a]
            before[0, s] += weight * best
            gap += lost
        gaps[t] = gap
