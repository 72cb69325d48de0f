"""Riccati's sweep of `timelines/sweeps.py`, for matrices so small that a call of LAPACK costs more than its work."""

import numpy as np
from numpy import ndarray

from mfoml_torch.core.compiled.loop import in_order, loop

_STACK = "real[:, :, ::1]"


@in_order
def _add_product(total: ndarray, sign: float, left: ndarray, right: ndarray) -> None:
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            factor = sign * left[i, k]
            for j in range(right.shape[1]):
                total[i, j] += factor * right[k, j]


@in_order
def _decompose(matrix: ndarray, pivots: ndarray) -> bool:
    """Overwrite a matrix with L and U, unless it is singular. Pivots are chosen as if the rows were scaled alike."""
    size, sizes = len(matrix), np.ones(len(matrix))
    for i in range(size):
        for j in range(size):
            sizes[i] = max(sizes[i], abs(matrix[i, j]))
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            pivot = i if abs(matrix[i, k]) / sizes[i] > abs(matrix[pivot, k]) / sizes[pivot] else pivot
        pivots[k], sizes[pivot] = pivot, sizes[k]
        for j in range(size):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
        if not abs(matrix[k, k]) > 0:
            return False
        for i in range(k + 1, size):
            matrix[i, k] = factor = matrix[i, k] / matrix[k, k]
            for j in range(k + 1, size):
                matrix[i, j] -= factor * matrix[k, j]
    return True


@in_order
def _substitute(factors: ndarray, pivots: ndarray, right: ndarray) -> None:
    """Overwrite the right sides `[S, N]` with the solutions."""
    size, columns = right.shape
    for i in range(size):
        for j in range(columns):
            right[i, j], right[pivots[i], j] = right[pivots[i], j], right[i, j]
        for k in range(i):
            for j in range(columns):
                right[i, j] -= factors[i, k] * right[k, j]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            for j in range(columns):
                right[i, j] -= factors[i, k] * right[k, j]
        for j in range(columns):
            right[i, j] /= factors[i, i]


@loop(f"boolean({(_STACK + ', ') * 6} int64[:, ::1])")
def factorise(
    onward: ndarray, beta: ndarray, slopes: ndarray, epsilon: ndarray, zeros: ndarray, factors: ndarray, pivots: ndarray
) -> bool:
    """Turn α into ∂μ'/∂μ, γ into X, and the identities `factors` into those of I − βX'. Tell whether that worked."""
    for t in range(len(onward) - 2, -1, -1):
        _add_product(factors[t], -1.0, beta[t], slopes[t + 1])
        if not _decompose(factors[t], pivots[t]):
            return False
        _substitute(factors[t], pivots[t], onward[t])
        _add_product(zeros[t], 1.0, epsilon[t], slopes[t + 1])
        _add_product(slopes[t], 1.0, zeros[t], onward[t])
    return True


@loop(f"void({(_STACK + ', ') * 7} int64[:, ::1])")
def solve(
    masses: ndarray,
    offsets: ndarray,
    onward: ndarray,
    beta: ndarray,
    epsilon: ndarray,
    felt: ndarray,
    factors: ndarray,
    pivots: ndarray,
) -> None:
    """Turn the right sides `[T, S, 1]` into μ and x. `felt` is εX', which `factorise` has left in its `zeros`."""
    for t in range(len(masses) - 2, -1, -1):
        _add_product(masses[t + 1], 1.0, beta[t], offsets[t + 1])
        _substitute(factors[t], pivots[t], masses[t + 1])
        _add_product(offsets[t], 1.0, felt[t], masses[t + 1])
        _add_product(offsets[t], 1.0, epsilon[t], offsets[t + 1])
    for t in range(len(masses) - 1):
        _add_product(masses[t + 1], 1.0, onward[t], masses[t])
