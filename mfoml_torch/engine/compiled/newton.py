"""Newton's system, in float64: how agents shift between actions, and Riccati's sweep for blocks of a few states."""

from numpy import ndarray

from mfoml_torch.engine.compiled.loop import in_order, loop

_BLOCKS, _VECTORS = "real[:, :, ::1]", "real[:, ::1]"
_SWEEP = f"{', '.join([_BLOCKS] * 6)}, int64[:, ::1], int64[::1], real[::1]"


@loop(f"void({_BLOCKS}, {_VECTORS}, {_VECTORS}, int64[::1])")
def shift(q: ndarray, weights: ndarray, shares: ndarray, heaviest: ndarray) -> None:
    """Multiply each state's Q `[M, A, k]` by diag(w) − w pᵀ, in place. It is measured from its `heaviest` action."""
    for s in range(len(q)):
        for k in range(q.shape[2]):
            level, mean = q[s, heaviest[s], k], 0.0
            for a in range(q.shape[1]):
                mean += shares[s, a] * (q[s, a, k] - level)
            for a in range(q.shape[1]):
                q[s, a, k] = weights[s, a] * (q[s, a, k] - level - mean)


@in_order
def _add_product(left: ndarray, right: ndarray, out: ndarray) -> None:
    for i in range(len(left)):
        for k in range(len(left)):
            factor = left[i, k]
            if factor != 0:
                for j in range(len(left)):
                    out[i, j] += factor * right[k, j]


@in_order
def _eliminate(lu: ndarray, pivots: ndarray, right: ndarray, scales: ndarray) -> bool:
    """Overwrite a matrix with its LU, and `right` with the solution. Return False if the matrix is singular.

    Each pivot is the largest beside its row's entry of `scales`, so that the rows' units do not matter.
    """
    size = len(lu)
    for k in range(size):
        top = k
        for i in range(k + 1, size):
            top = i if abs(lu[i, k]) * scales[top] > abs(lu[top, k]) * scales[i] else top
        if lu[top, k] == 0:
            return False
        pivots[k], scales[top] = top, scales[k]
        for j in range(size if top != k else 0):
            lu[k, j], lu[top, j], right[k, j], right[top, j] = lu[top, j], lu[k, j], right[top, j], right[k, j]
        for i in range(k + 1, size):
            if lu[i, k] != 0:
                lu[i, k] = factor = lu[i, k] / lu[k, k]
                for j in range(size):
                    lu[i, j] -= factor * lu[k, j] if j > k else 0
                    right[i, j] -= factor * right[k, j]
    for k in range(size - 1, -1, -1):
        for j in range(size):
            right[k, j] /= lu[k, k]
        for i in range(k):
            factor = lu[i, k]
            for j in range(size):
                right[i, j] -= factor * right[k, j]
    return True


@loop(f"boolean({_SWEEP}, {_VECTORS})")
def factorise(
    alpha: ndarray,
    beta: ndarray,
    gamma: ndarray,
    epsilon: ndarray,
    means: ndarray,
    factors: ndarray,
    pivots: ndarray,
    parents: ndarray,
    probabilities: ndarray,
    work: ndarray,
) -> bool:
    """Turn α into ∂m/∂μ and γ into X. Return False if the system is singular.

    For the nodes with children, it writes X' into `means` and the LU of I − β X' into `factors`. Both hold zeros.
    """
    size = len(work)
    for n in range(len(alpha) - 1, -1, -1):
        if n < len(means):
            _add_product(beta[n], means[n], factors[n])
            for i in range(size):
                largest = 1.0
                for j in range(size):
                    factors[n, i, j] = entry = (i == j) - factors[n, i, j]
                    largest = abs(entry) if abs(entry) > largest else largest
                work[0, i] = largest
            if not _eliminate(factors[n], pivots[n], alpha[n], work[0]):
                return False
            for i in range(size):
                for j in range(size):
                    work[i, j] = 0
            _add_product(epsilon[n], means[n], work)
            _add_product(work, alpha[n], gamma[n])
        for i in range(size if parents[n] >= 0 else 0):
            for j in range(size):
                means[parents[n], i, j] += probabilities[n] * gamma[n, i, j]
    return True


@in_order
def _add_image(blocks: ndarray, n: int, vectors: ndarray, source: int, out: ndarray) -> None:
    for i in range(blocks.shape[1]):
        total = 0.0
        for j in range(blocks.shape[1]):
            total += blocks[n, i, j] * vectors[source, j]
        out[n, i] += total


@loop(f"void({_SWEEP}, {', '.join([_VECTORS] * 4)})")
def solve(
    onward: ndarray,
    beta: ndarray,
    slopes: ndarray,
    epsilon: ndarray,
    means: ndarray,
    factors: ndarray,
    pivots: ndarray,
    parents: ndarray,
    probabilities: ndarray,
    masses: ndarray,
    values: ndarray,
    sent: ndarray,
    ahead: ndarray,
) -> None:
    """Turn d, g and f' into the `masses`, the `values` and what each node has `sent`. `ahead` holds zeros."""
    size = masses.shape[1]
    for n in range(len(masses) - 1, -1, -1):
        _add_image(slopes, n, masses, n, values)
        if n < len(means):
            _add_image(beta, n, ahead, n, sent)
            for k in range(size):
                total, sent[n, pivots[n, k]] = sent[n, pivots[n, k]], sent[n, k]
                for j in range(k):
                    total -= factors[n, k, j] * sent[n, j]
                sent[n, k] = total
            for k in range(size - 1, -1, -1):
                total = sent[n, k]
                for j in range(k + 1, size):
                    total -= factors[n, k, j] * sent[n, j]
                sent[n, k] = total / factors[n, k, k]
            _add_image(means, n, sent, n, ahead)
            _add_image(epsilon, n, ahead, n, values)
        for i in range(size if parents[n] >= 0 else 0):
            ahead[parents[n], i] += probabilities[n] * values[n, i]
    for n in range(len(masses)):
        if parents[n] >= 0:
            _add_image(slopes, n, sent, parents[n], values)
            for i in range(size):
                masses[n, i] += sent[parents[n], i]
        if n < len(means):
            _add_image(onward, n, masses, n, sent)
