"""Entries of a sparse matrix's inverse from its Cholesky factor (Takahashi's recursion).

The factor is cut into panels of adjacent columns. With L11 a panel's triangle, L21 its rows
below, and Z22 the inverse on those rows, which later panels have already given:

    X = L21 L11^-1        Z21 = -Z22 X        Z11 = (L11 L11')^-1 - X' Z21

This costs about two factorisations, where solving for each column would cost N solves.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np
from scipy.linalg import lapack

from canonloc_ros.arrays import Floats, Ints

WIDEST = 96  # columns in a panel


def selected_inverse(
    bounds: Ints, fronts: Sequence[Ints], panel: Callable[[int], Floats], rows: Ints, columns: Ints
) -> Floats:
    """Panel k has columns bounds[k]:bounds[k + 1], sorted rows fronts[k] and values panel(k).

    The rows below a panel must all be in the front of the panel that owns the first of them.
    """
    widths = np.diff(bounds)
    owner = np.repeat(np.arange(len(fronts)), widths)
    parents = [owner[f[w]] if len(f) > w else -1 for f, w in zip(fronts, widths, strict=True)]
    rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    order = np.argsort(columns, kind="stable")
    cuts = np.searchsorted(columns[order], bounds)
    needed = np.diff(cuts) > 0  # the panels that are asked about, and their ancestors
    for k, parent in enumerate(parents):
        if needed[k] and parent >= 0:
            needed[parent] = True
    waiting = Counter(compress(parents, needed))
    result = np.empty(len(rows))
    inverses: dict[int, Floats] = {}
    for k in np.flatnonzero(needed)[::-1].tolist():
        front, width, parent, lower = fronts[k], widths[k], parents[k], panel(k)
        root = lapack.dtrtri(lower[:width], lower=1)[0]
        inverse = np.empty((len(front), len(front)))
        inverse[:width, :width] = root.T @ root
        if parent >= 0:
            later = _square(inverses[parent], np.searchsorted(fronts[parent], front[width:]))
            x = lower[width:] @ root
            side = -(later @ x)
            inverse[width:, width:] = later
            inverse[width:, :width], inverse[:width, width:] = side, side.T
            inverse[:width, :width] -= x.T @ side
            waiting[parent] -= 1
            if not waiting[parent]:
                del inverses[parent]
        if waiting[k]:
            inverses[k] = inverse
        asked = order[cuts[k] : cuts[k + 1]]
        result[asked] = inverse[np.searchsorted(front, rows[asked]), columns[asked] - bounds[k]]
    return result


def _square(matrix: Floats, index: Ints) -> Floats:
    if index[-1] == len(index) - 1:
        return matrix[: len(index), : len(index)]
    return matrix.take(index, axis=0).take(index, axis=1)


def sparse_inverse(starts: Ints, indices: Ints, data: Floats, rows: Ints, columns: Ints) -> Floats:
    """`selected_inverse` for a factor in compressed columns, which may have left zeros out."""
    counts = np.diff(starts)
    bounds = _panel_bounds(counts)
    owner = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    low = np.minimum(rows, columns)
    order = np.argsort(low, kind="stable")
    asked = np.split(np.maximum(rows, columns)[order], np.searchsorted(low[order], bounds[1:-1]))
    inherited: list[list[Ints]] = [[part] for part in asked]
    fronts, present = [], np.zeros(len(counts), bool)
    for k in range(len(bounds) - 1):
        start, stop = bounds[k], bounds[k + 1]
        present[start:stop] = True
        for part in (indices[starts[start] : starts[stop]], *inherited[k]):
            present[part] = True
        front = start + np.flatnonzero(present[start:])
        present[front] = False
        fronts.append(front)
        if front[-1] >= stop:
            inherited[owner[front[stop - start]]].append(front[stop - start :])
    place = np.empty(len(counts), np.intp)

    def panel(k: int) -> Floats:
        start, stop = bounds[k], bounds[k + 1]
        entries = slice(starts[start], starts[stop])
        place[fronts[k]] = np.arange(len(fronts[k]))
        lower = np.zeros((len(fronts[k]), stop - start))
        across = np.repeat(np.arange(stop - start), counts[start:stop])
        lower[place[indices[entries]], across] = data[entries]
        return lower

    return selected_inverse(bounds, fronts, panel, rows, columns)


def _panel_bounds(counts: Ints) -> Ints:
    """Cut where a long column is followed by a short one: there a new subtree begins."""
    drops = np.flatnonzero(counts[1:] + WIDEST // 2 < counts[:-1]) + 1
    edges = [0, *drops.tolist(), len(counts)]
    runs = [np.arange(edges[k], edges[k + 1], WIDEST) for k in range(len(edges) - 1)]
    return np.append(np.concatenate(runs), len(counts))
