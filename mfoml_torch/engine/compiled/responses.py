"""How the agents of one node respond to a change, for the sweeps that precondition Newton's system.

A kernel is each pair's row `[S, A]`, and the rows' probabilities and targets `[R, K]`. The weights w, the shares p and
the spread s are those of a `Response`, with p = w / Σw. A change of Q is `[S, A]`, or `[S, 1]` if all actions share it.
"""

import numpy as np
from numpy import ndarray

from mfoml_torch.engine.compiled.loop import any_order, in_order, loop

_VECTOR, _TABLE = "float64[::1]", "float64[:, ::1]"
_KERNEL = f"uint32[:, ::1], {_TABLE}, uint32[:, ::1]"


@in_order
def _means(values: ndarray, probabilities: ndarray, targets: ndarray) -> ndarray:
    means = np.empty(len(targets))
    for row in range(len(targets)):
        total = 0.0
        for k in range(targets.shape[1]):
            total += probabilities[row, k] * values[targets[row, k]]
        means[row] = total
    return means


@in_order
def _arrivals(sent: ndarray, probabilities: ndarray, targets: ndarray, n_states: int) -> ndarray:
    masses = np.zeros(n_states)
    for row in range(len(targets)):
        for k in range(targets.shape[1]):
            masses[targets[row, k]] += probabilities[row, k] * sent[row]
    return masses


@loop(f"{_VECTOR}({_VECTOR}, {_TABLE}, {_KERNEL})")
def expected(values: ndarray, shares: ndarray, rows: ndarray, probabilities: ndarray, targets: ndarray) -> ndarray:
    """Return p·P V `[S]`."""
    means, result = _means(values, probabilities, targets), np.empty(len(rows))
    for s in range(rows.shape[0]):
        total = 0.0
        for a in range(rows.shape[1]):
            total += shares[s, a] * means[rows[s, a]]
        result[s] = total
    return result


@loop(f"{_VECTOR}({_VECTOR}, {_TABLE}, {_KERNEL})")
def carried(masses: ndarray, spread: ndarray, rows: ndarray, probabilities: ndarray, targets: ndarray) -> ndarray:
    """Return Pᵀ s μ `[S]`."""
    sent = np.zeros(len(targets))
    for s in range(rows.shape[0]):
        for a in range(rows.shape[1]):
            sent[rows[s, a]] += spread[s, a] * masses[s]
    return _arrivals(sent, probabilities, targets, len(rows))


@loop(f"{_VECTOR}({_VECTOR}, {_TABLE}, {_TABLE}, {_TABLE}, {_KERNEL}, {_TABLE}, {_VECTOR})")
def shifted(
    values: ndarray,
    q: ndarray,
    weights: ndarray,
    shares: ndarray,
    rows: ndarray,
    probabilities: ndarray,
    targets: ndarray,
    shifts: ndarray,
    mean: ndarray,
) -> ndarray:
    """For δQ = `q` + P V, write K δQ into `shifts` `[S, A]` and p·δQ into `mean` `[S]`, and return Pᵀ K δQ `[S]`."""
    means, sent, each = _means(values, probabilities, targets), np.zeros(len(targets)), q.shape[1] > 1
    for s in range(rows.shape[0]):
        total = 0.0
        for a in range(rows.shape[1]):
            shifts[s, a] = gain = q[s, a * each] + means[rows[s, a]]
            total += shares[s, a] * gain
        mean[s] = total
        for a in range(rows.shape[1]):
            shifts[s, a] = shift = weights[s, a] * (shifts[s, a] - total)
            sent[rows[s, a]] += shift
    return _arrivals(sent, probabilities, targets, len(rows))


@loop(
    f"void({_VECTOR}, {_TABLE}, {_TABLE}, uint32[:, ::1], {_TABLE}, uint32[:, :, ::1], uint32[:, ::1], float64, "
    "float64[:, :, ::1], uint32[::1])",
    any_order,
)
def deviations(
    scale: ndarray,
    weights: ndarray,
    shares: ndarray,
    rows: ndarray,
    probabilities: ndarray,
    slots: ndarray,
    places: ndarray,
    small: float,
    vectors: ndarray,
    counts: ndarray,
) -> None:
    """Write the `vectors` x `[S, A, M]` whose Σ x xᵀ is Pᵀ K P, with both sides multiplied by `scale`.

    Each is √w times an action's row of P less the state's mean row. Its entries lie in the state's `places` `[S, M]`,
    among which the kernel's targets have the `slots` `[S, A, K]`. A state lists only `counts` that are not `small`.
    """
    mean, own = np.empty(places.shape[1]), np.empty(vectors.shape[1:])
    for s in range(rows.shape[0]):
        counts[s], mean[:], own[:] = 0, 0, 0
        for a in range(rows.shape[1]):
            for k in range(slots.shape[2]):
                own[a, slots[s, a, k]] += probabilities[rows[s, a], k] * scale[places[s, slots[s, a, k]]]
            for i in range(len(mean)):
                mean[i] += shares[s, a] * own[a, i]
        for a in range(rows.shape[1]):
            root, square = np.sqrt(weights[s, a]), 0.0
            for i in range(len(mean)):
                vectors[s, counts[s], i] = entry = root * (own[a, i] - mean[i])
                square += entry * entry
            counts[s] += square > small


@loop(f"void({_VECTOR}, {(_TABLE + ', ') * 5} float64, float64, float64, {_KERNEL}, {_TABLE}, {_TABLE})")
def centred(
    values: ndarray,
    q: ndarray,
    speeds: ndarray,
    shares: ndarray,
    policy: ndarray,
    slacks: ndarray,
    temperature: float,
    barrier: float,
    least: float,
    rows: ndarray,
    probabilities: ndarray,
    targets: ndarray,
    new_policy: ndarray,
    new_slacks: ndarray,
) -> None:
    """Write the policy π and the slacks z after Newton's step toward π z = `barrier`, for δQ = `q` + P V.

    The step is δπ = `speeds`·(δQ − p·δQ). A pair that it takes below π z = `least` goes back to that curve, along the
    line on which π − z·(old π) / (old z + τ) is fixed. So no pair's bound shortens the others' step.
    """
    means = _means(values, probabilities, targets)
    for s in range(rows.shape[0]):
        mean = total = 0.0
        for a in range(rows.shape[1]):
            mean += shares[s, a] * (q[s, a] + means[rows[s, a]])
        for a in range(rows.shape[1]):
            x, z = policy[s, a], slacks[s, a]
            if x:
                change, ratio = speeds[s, a] * (q[s, a] + means[rows[s, a]] - mean), x / (z + temperature)
                x, z = x + change, (barrier - z * change) / x
                if x <= 0 or x * z < least:
                    gap = x - ratio * z
                    root = np.sqrt(gap * gap + 4 * ratio * least) + abs(gap)  # in the form that cancels nothing
                    x = root / 2 if gap > 0 else 2 * ratio * least / root
                    z = least / x
            new_policy[s, a], new_slacks[s, a], total = x, z, total + x
        for a in range(rows.shape[1]):
            new_policy[s, a] /= total
