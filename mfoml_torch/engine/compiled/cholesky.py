"""Incomplete Cholesky factors L D Lᵀ of I + Σ x xᵀ, where each x has a few entries.

A sparse matrix is held by columns: column j has its entries at `starts[j]` to `starts[j + 1]`, in rising `rows`. L has
ones on its diagonal, which are left out, and D holds the `pivots`.
"""

import numpy as np
from numpy import ndarray

from mfoml_torch.engine.compiled.loop import any_order, loop

_COLUMNS = "uint32[::1], uint32[::1]"
_FACTOR = f"{_COLUMNS}, float64[::1], float64[::1]"


@loop(f"int64({_COLUMNS}, uint32[::1], uint32[::1], int64)")
def fill_in(starts: ndarray, rows: ndarray, ends: ndarray, filled: ndarray, limit: int) -> int:
    """Walk over the entries of the complete L of a symmetric pattern, and return their number, or one past `limit`.

    Each entry advances its column's place in `ends`, where its row is written into `filled` unless that is empty.
    Row i of L holds the paths from the pattern's entries up the elimination tree (Liu, 1990).
    """
    parents, seen, count = np.full(len(ends), -1), np.full(len(ends), -1), 0
    for i in range(len(ends)):
        for entry in range(starts[i], starts[i + 1]):
            j = np.int64(rows[entry])
            while j < i and seen[j] != i:
                if filled.size:
                    filled[ends[j]] = i
                parents[j] = i if parents[j] < 0 else parents[j]
                seen[j], ends[j], count = i, ends[j] + 1, count + 1
                j = parents[j]
        if count > limit:
            break
    return count


@loop(f"void(float64[:, :, ::1], uint32[::1], uint32[:, ::1], {_COLUMNS}, {_COLUMNS}, float64, {_FACTOR})", any_order)
def factorise(
    vectors: ndarray,
    counts: ndarray,
    places: ndarray,
    first_uses: ndarray,
    uses: ndarray,
    full_starts: ndarray,
    full_rows: ndarray,
    small: float,
    starts: ndarray,
    rows: ndarray,
    entries: ndarray,
    pivots: ndarray,
) -> None:
    """Write a factor into the last four arrays.

    Group g has the first `counts[g]` of the `vectors` `[G, A, M]`, whose entries lie in the rising `places` `[G, M]`.
    `uses` lists for each column where it stands in those, flat. The complete factor has the pattern `full_rows`. An
    entry below `small` is added to its two pivots instead, which keeps the matrix definite.
    """
    size, width = len(pivots), places.shape[1]
    column, products = np.zeros(size), np.empty(width)
    # Earlier columns whose next entry, `at`, lies in row j are linked from `head[j]`.
    at, head, link = np.zeros(size, np.uint32), np.full(size, -1), np.full(size, -1)
    pivots[:], starts[0] = 1, 0
    for j in range(size):
        touched = head[j] >= 0
        for use in uses[first_uses[j] : first_uses[j + 1]]:
            group, own = use // width, use % width
            if counts[group]:
                products[:], touched = 0, True
                for a in range(counts[group]):
                    for i in range(own, width):
                        products[i] += vectors[group, a, own] * vectors[group, a, i]
                for i in range(own, width):
                    column[places[group, i]] += products[i]
        k = head[j]
        while k >= 0:
            following, multiple = link[k], entries[at[k]] * pivots[k]
            for e in range(at[k], starts[k + 1]):
                column[rows[e]] -= multiple * entries[e]
            at[k] += 1
            if at[k] < starts[k + 1]:
                link[k], head[rows[at[k]]] = head[rows[at[k]]], k
            k = following
        pivot, end = pivots[j] + column[j], starts[j]
        if touched:
            for i in full_rows[full_starts[j] : full_starts[j + 1]]:
                entry, column[i] = column[i], 0.0
                if abs(entry) >= small:
                    rows[end], entries[end], end = i, entry, end + np.uint32(1)
                elif entry:
                    pivot, pivots[i] = pivot + abs(entry), pivots[i] + abs(entry)
        pivots[j], starts[j + 1], at[j] = max(pivot, 1.0), end, starts[j]
        if end > starts[j]:
            for e in range(starts[j], end):
                entries[e] /= pivots[j]
            link[j], head[rows[starts[j]]] = head[rows[starts[j]]], j


@loop(f"void(float64[::1], {_FACTOR})", any_order)
def solve(x: ndarray, starts: ndarray, rows: ndarray, entries: ndarray, pivots: ndarray) -> None:
    """Replace `x` by (L D Lᵀ)⁻¹ x."""
    for j in range(len(x)):
        known = x[j]
        for e in range(starts[j], starts[j + 1]):
            x[rows[e]] -= entries[e] * known
    for j in range(len(x) - 1, -1, -1):
        total = 0.0
        for e in range(starts[j], starts[j + 1]):
            total += entries[e] * x[rows[e]]
        x[j] = x[j] / pivots[j] - total


@loop(f"void(float64[:, ::1], {_FACTOR})", any_order)
def whiten(x: ndarray, starts: ndarray, rows: ndarray, entries: ndarray, pivots: ndarray) -> None:
    """Replace each column of `x` by D^-½ L⁻¹ x."""
    for j in range(len(x)):
        known, scale = x[j], pivots[j] ** -0.5
        for e in range(starts[j], starts[j + 1]):
            below, entry = x[rows[e]], entries[e]
            for k in range(len(known)):
                below[k] -= entry * known[k]
        for k in range(len(known)):
            known[k] *= scale
