"""Where a Jacobian has entries, and how few products give them all."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy

# A row or column is dense if it has so many times the entries of the median, and at least so many.
_OVER_MEDIAN, _LEAST_DENSE = 10, 64
# Each that is treated apart costs a product or a solve, so only the fullest few are.
_MOST_DENSE = 100


def dense_lines(counts: np.ndarray) -> np.ndarray:
    """The indices of the rows, or columns, that are far fuller than the rest."""
    typical = np.median(counts[counts > 0]) if counts.any() else 0
    dense = np.flatnonzero(counts >= max(_OVER_MEDIAN * typical, _LEAST_DENSE))
    return np.sort(dense[np.argsort(-counts[dense], kind="stable")[:_MOST_DENSE]])


class Pattern(NamedTuple):
    """Columns that share no row have one colour, and their entries come from one product Jv.

    That is Curtis, Powell and Reid's method. A dense row would give every column its own colour, so
    it comes from a product Jᵀw instead.
    """

    rows: np.ndarray  # of the entries outside dense rows
    columns: np.ndarray
    colours: np.ndarray  # of each column
    palette: np.ndarray  # 0, 1, … for the colours. As an array, its length is known under `jit`.
    dense_rows: np.ndarray

    @classmethod
    def of(cls, entries: scipy.sparse.csr_array) -> Pattern:
        dense_rows = dense_lines(np.diff(entries.indptr))
        rows, columns = entries.tocoo().coords
        is_kept = ~np.isin(rows, dense_rows)
        rows, columns = rows[is_kept], columns[is_kept]
        colours = _greedy_colours(as_matrix(rows, columns, entries.shape).tocsc())
        arrays = rows, columns, colours, np.arange(colours.max() + 1), dense_rows
        return cls(*(array.astype(np.int32) for array in arrays))


def as_matrix(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]
) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def _greedy_colours(entries: scipy.sparse.csc_array) -> np.ndarray:
    """Each column takes the lowest that none of its rows has. Those of a row are bits of an int."""
    of_row, indices, colours = [0] * entries.shape[0], entries.indices.tolist(), []
    for start, stop in itertools.pairwise(entries.indptr.tolist()):
        rows, taken = indices[start:stop], 0
        for row in rows:
            taken |= of_row[row]
        lowest_free = ~taken & (taken + 1)
        for row in rows:
            of_row[row] |= lowest_free
        colours.append(lowest_free.bit_length() - 1)
    return np.array(colours)
