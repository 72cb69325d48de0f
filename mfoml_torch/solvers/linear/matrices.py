"""A matrix for each step: a dense stack `[T, rows, columns]`, or one sparse block-diagonal matrix.

Both kinds add and multiply alike, so the algebra that uses them is written once.
"""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

Matrices: TypeAlias = Any


def apply(matrices: Matrices, vectors: np.ndarray) -> np.ndarray:
    """Multiply each step's vector in `vectors` `[T, ...]`, and return `[T, rows]`."""
    if isinstance(matrices, np.ndarray):
        return (matrices @ vectors.reshape(len(vectors), -1, 1))[..., 0]
    return (matrices @ vectors.ravel()).reshape(len(vectors), -1)


def transposed(matrices: Matrices) -> Matrices:
    """Transpose each step's matrix."""
    return matrices.swapaxes(1, 2) if isinstance(matrices, np.ndarray) else matrices.T


def from_states(blocks: np.ndarray, as_sparse: bool) -> Matrices:
    """Return the matrices that have a block for each state, `blocks` `[T, S, rows, columns]`, on their diagonal."""
    horizon, n_states, rows, columns = blocks.shape
    if as_sparse:
        index = np.arange(horizon * n_states + 1)
        return sparse.bsr_matrix((blocks.reshape(-1, rows, columns), index[:-1], index)).tocsr()
    states = np.arange(n_states)
    stack = np.zeros((horizon, n_states, rows, n_states, columns))
    stack[:, states, :, states] = blocks.swapaxes(0, 1)
    return stack.reshape(horizon, n_states * rows, n_states * columns)


def from_kernels(kernels: np.ndarray, successors: np.ndarray | None, as_sparse: bool) -> Matrices:
    """Return P, with a row for each pair and a column for each next state, from `kernels` `[T-1, S, A, S or K]`.

    The last step's matrix is zero.
    """
    n_moves, n_states, n_actions, _ = kernels.shape
    shape = (n_moves + 1, n_states * n_actions, n_states)
    if successors is None and not as_sparse:
        return np.concatenate([kernels.reshape(n_moves, *shape[1:]), np.zeros((1, *shape[1:]))])
    t, state, action, entry = kernels.nonzero()
    rows, values = (t * n_states + state) * n_actions + action, kernels[t, state, action, entry]
    targets = entry if successors is None else successors[state, action, entry]
    if as_sparse:
        return sparse.csr_matrix((values, (rows, t * n_states + targets)), (shape[0] * shape[1], shape[0] * n_states))
    return np.bincount(rows * n_states + targets, values, np.prod(shape)).astype(float, copy=False).reshape(shape)


def later(vectors: np.ndarray) -> np.ndarray:
    """Return each step's next entry of `vectors` `[T, S]`, and zeros at the last."""
    return np.concatenate([vectors[1:], np.zeros_like(vectors[:1])])


def earlier(vectors: np.ndarray, first: np.ndarray | float = 0.0) -> np.ndarray:
    """Return each step's previous entry of `vectors` `[T, S]`, and `first` at step 0."""
    shifted = np.empty_like(vectors)
    shifted[0], shifted[1:] = first, vectors[:-1]
    return shifted
