"""A matrix for each step: a dense stack `[T, rows, columns]`, or one sparse block-diagonal matrix.

The functions here take both kinds, so the algebra that uses them is written once. Where a matrix has a row for each
pair, weights `[T, S, A]` go with its rows.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import lapack
from torch import Tensor

Matrices: TypeAlias = Any
Inverse = Callable[[np.ndarray], np.ndarray]

# The least mass to divide by: the product of two reciprocals must stay within float64.
NO_MASS = 1e-150


def apply(matrices: Matrices, vectors: np.ndarray) -> np.ndarray:
    """Multiply each step's vector in `vectors` `[T, ...]`, and return `[T, rows]`."""
    if isinstance(matrices, np.ndarray):
        return (matrices @ vectors.reshape(len(vectors), -1, 1))[..., 0]
    return (matrices @ vectors.ravel()).reshape(len(vectors), -1)


def row_sums(table: np.ndarray) -> np.ndarray:
    """Return `table.sum(-1)`. Over a short axis, a product with ones is many times as fast."""
    if table.size < 2**7:
        return np.add.reduce(table, -1)
    return table.reshape(-1, table.shape[-1]).dot(np.ones(table.shape[-1])).reshape(table.shape[:-1])


def transposed(matrices: Matrices) -> Matrices:
    """Transpose each step's matrix."""
    return matrices.swapaxes(1, 2) if isinstance(matrices, np.ndarray) else matrices.T


def product(left: Matrices, right: Matrices) -> Matrices:
    """Return each step's product. It is sparse if both are."""
    if isinstance(left, np.ndarray) == isinstance(right, np.ndarray):
        return left @ right
    if isinstance(left, np.ndarray):
        return transposed(inner(right, transposed(left)))
    return (left @ right.reshape(-1, right.shape[-1])).reshape(len(right), -1, right.shape[-1])


def inner(left: Matrices, right: Matrices) -> Matrices:
    """Return leftᵀ right for each step."""
    return product(transposed(left), right)


def weighted(weights: np.ndarray, matrices: Matrices) -> Matrices:
    """Multiply each pair's row by its weight."""
    if isinstance(matrices, np.ndarray):
        return weights.reshape(len(weights), -1, 1) * matrices
    return sparse.diags(weights.ravel()) @ matrices


def summed(weights: np.ndarray, matrices: Matrices) -> Matrices:
    """Return a row for each state: the weighted sum of its pairs' rows."""
    if isinstance(matrices, np.ndarray):
        return (weights[..., None, :] @ matrices.reshape(*weights.shape, -1))[..., 0, :]
    return from_states(weights[..., None, :], as_sparse=True) @ matrices


def relative_to(actions: np.ndarray, matrices: Matrices) -> Matrices:
    """Subtract from each pair's row that of its state's action in `actions` `[T, S]`."""
    if isinstance(matrices, np.ndarray):
        rows = matrices.reshape(actions.size, -1, matrices.shape[-1])
        return (rows - rows[np.arange(actions.size), actions.ravel()][:, None]).reshape(matrices.shape)
    n_actions = matrices.shape[0] // actions.size
    return matrices - matrices[(n_actions * np.arange(actions.size) + actions.ravel()).repeat(n_actions)]


def dense(matrices: Matrices, horizon: int) -> np.ndarray:
    """Return the stack `[T, rows, columns]`."""
    if isinstance(matrices, np.ndarray):
        return matrices
    rows, columns, held = matrices.shape[0] // horizon, matrices.shape[1] // horizon, matrices.tocsr()
    folded = sparse.csr_matrix((held.data, held.indices % columns, held.indptr), (horizon * rows, columns))
    return folded.toarray().reshape(horizon, rows, columns)


def from_states(blocks: np.ndarray, as_sparse: bool) -> Matrices:
    """Return the matrices that have a block for each state, `blocks` `[T, S, rows, columns]`, on their diagonal."""
    horizon, n_states, rows, columns = blocks.shape
    if as_sparse:
        count, index = horizon * n_states, np.int32 if blocks.size < 2**31 else np.int64
        places = np.arange(count * columns, dtype=index).reshape(count, 1, columns).repeat(rows, 1)
        starts = np.arange(0, blocks.size + 1, columns, dtype=index)
        return sparse.csr_matrix((blocks.flatten(), places.ravel(), starts), (count * rows, count * columns))
    states = np.arange(n_states)
    stack = np.zeros((horizon, n_states, rows, n_states, columns))
    stack[:, states, :, states] = blocks.swapaxes(0, 1)
    return stack.reshape(horizon, n_states * rows, n_states * columns)


def inverse(stack: np.ndarray) -> Inverse:
    """Return what solves with each square matrix of a `stack` `[W, n, n]`, for right sides `[W, n, k]`, by LU.

    Raises `LinAlgError` if one is singular.
    """
    scale = 1 / np.maximum(abs(stack).max(2, keepdims=True), 1)  # or pivoting would follow the rows' units
    if len(stack) == 1:  # LAPACK's own call has a tenth of the overhead
        factors, pivots, singular = lapack.dgetrf(scale[0] * stack[0], overwrite_a=True)
        if not singular:
            return lambda right: lapack.dgetrs(factors, pivots, (scale * right)[0], overwrite_b=True)[0][None]
    else:
        factors, pivots, singular = torch.linalg.lu_factor_ex(torch.from_numpy(scale * stack))
        if not singular.any():
            return lambda right: torch.linalg.lu_solve(factors, pivots, torch.from_numpy(scale * right)).numpy()
    raise np.linalg.LinAlgError("Newton's system is singular.")


def ratio(numerator: np.ndarray | float, masses: np.ndarray) -> np.ndarray:
    """Divide by masses or probabilities, and return 0 where there are none to speak of."""
    shape = np.broadcast(numerator, masses).shape
    return np.divide(numerator, masses, out=np.zeros(shape), where=masses > NO_MASS)


def as_array(tensor: Tensor) -> np.ndarray:
    """Return a tensor as an array, without a copy where possible."""
    return tensor.numpy(force=True)
