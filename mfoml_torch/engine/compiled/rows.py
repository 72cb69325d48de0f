"""Work on each state's row of a table by itself."""

import numpy as np
from numpy import ndarray

from mfoml_torch.engine.compiled.loop import any_order, in_order, loop

_TABLE = "real[:, :, ::1]"


@loop("boolean(real[:, ::1], float64)")
def are_distributions(rows: ndarray, slack: float) -> bool:
    """Tell whether no entry is negative, and each row sums to within `slack` of 1."""
    sound = True
    for n in range(len(rows)):
        total = 0.0
        for a in range(rows.shape[1]):
            total += rows[n, a]
            sound &= rows[n, a] >= 0
        sound &= abs(total - 1) <= slack
    return sound


@loop("void(real[:, ::1], real[:, ::1])")
def nearest_distribution(points: ndarray, nearest: ndarray) -> None:
    """Project each row onto the simplex. The level rises until no entry drops below it (Michelot, 1986)."""
    for n in range(len(points)):
        top, level, count = points[n].max(), -1.0, -1
        while True:
            total, before, count = 0.0, count, 0
            for a in range(points.shape[1]):
                above = points[n, a] - top > level
                total, count = total + (points[n, a] - top if above else 0), count + above
            level = max(level, (total - 1) / count)
            if count == before:
                break
        for a in range(points.shape[1]):
            nearest[n, a] = max(points[n, a] - top - level, 0)


@any_order
def _sums(weights: ndarray, flow: ndarray, one: ndarray, two: ndarray, velocity: ndarray) -> tuple:
    both = first = second = uphill = 0.0
    for i in range(len(flow)):
        weight = flow[i] * weights[i]
        both += weight * one[i] * two[i]
        first += weight * one[i] * one[i]
        second += weight * two[i] * two[i]
        uphill += flow[i] * one[i] * velocity[i]
    return both, first, second, uphill


@loop(f"void({', '.join([_TABLE] * 5)}, real, {_TABLE}, float64[:, ::1])")
def advantages(
    q: ndarray,
    policy: ndarray,
    flow: ndarray,
    last: ndarray,
    velocity: ndarray,
    rare: float,
    out: ndarray,
    sums: ndarray,
) -> None:
    """Write accelerated mirror descent's advantages, and each step's four `sums` `[T, 4]` of them."""
    speeds = np.empty_like(q[0])
    for t in range(len(q)):
        flat, probabilities = speeds.ravel(), policy[t].ravel()
        for i in range(len(flat)):
            flat[i] = 1 / (probabilities[i] + rare)
        for s in range(q.shape[1]):
            total = mean = 0.0
            for a in range(q.shape[2]):
                weight = policy[t, s, a] * speeds[s, a]
                total, mean = total + weight, mean + weight * q[t, s, a]
            mean /= total
            for a in range(q.shape[2]):
                out[t, s, a] = q[t, s, a] - mean
        found = _sums(flat, flow[t].ravel(), out[t].ravel(), last[t].ravel(), velocity[t].ravel())
        sums[t, 0], sums[t, 1], sums[t, 2], sums[t, 3] = found


@in_order(inline="always")
def _exp(x: float) -> float:
    """Taylor's series, which is exact to rounding for |x| ≤ 1 and, unlike a library's, takes vector instructions."""
    x, total = x / 4, 1.0
    for k in range(11, 0, -1):
        total = 1 + total * x * (1 / k)
    return (total * total) ** 2


@loop(f"void({', '.join([_TABLE] * 4)}, boolean[:, :, :], UniTuple(float64, 5), {_TABLE}, {_TABLE})")
def accelerate(
    policy: ndarray,
    advantages: ndarray,
    last: ndarray,
    velocity: ndarray,
    allowed: ndarray,
    settings: tuple,
    next_velocity: ndarray,
    next_policy: ndarray,
) -> None:
    """Write its next velocity and policy."""
    step_size, momentum, optimism, rare, floor = settings
    for t in range(len(policy)):
        probabilities, one, two, before = policy[t].ravel(), advantages[t].ravel(), last[t].ravel(), velocity[t].ravel()
        after, weights = next_velocity[t].ravel(), next_policy[t].ravel()
        for i in range(len(probabilities)):
            pull = (one[i] + optimism * (one[i] - two[i])) / (probabilities[i] + rare)
            after[i] = change = min(max(step_size * pull + momentum * before[i], -1.0), 1.0)
            weights[i] = max(probabilities[i] * _exp(change), floor)
        for s in range(policy.shape[1]):
            total = 0.0
            for a in range(policy.shape[2]):
                next_policy[t, s, a] = weight = next_policy[t, s, a] if allowed[t, s, a] else 0.0
                total += weight
            total = 1 / total
            for a in range(policy.shape[2]):
                next_policy[t, s, a] *= total
