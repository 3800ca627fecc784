"""Find the pattern of a Jacobian from its products, in a few hundred of them for any size.

Each row keeps the blocks of columns in which it may have entries. A round splits every block in
four, deals the parts out into classes, and multiplies J by a vector for each class. A part whose
class leaves a row at zero is struck from that row. The classes outnumber any row's parts, so few
that are empty survive by sharing one, and the next round deals them otherwise.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from jaxcg._squares.sparse.pattern import Pattern, as_matrix, dense_lines

# For the class of each column and a number of classes: whether each leaves each row nonzero.
Hits = Callable[[np.ndarray, int], np.ndarray]
# For some rows: whether each has an entry in each column.
RowEntries = Callable[[np.ndarray], np.ndarray]

_SPLIT = 4
# So many that a dense row stands out from the first round on.
_FIRST_BLOCKS = 64
# J is too full to be worth factoring if its rows keep more blocks than this on average, or than
# that share of the columns; or if one needs more classes. A few blocks in all are always fine.
_MOST_IN_A_ROW, _MOST_SHARE, _MOST_CLASSES, _FEW = 200, 0.25, 2048, 2**20


def detect(hits: Hits, row_entries: RowEntries, m: int, n: int) -> scipy.sparse.csr_array | None:
    """None if J is not sparse."""
    width = -(-n // _FIRST_BLOCKS)
    width = _SPLIT ** int(np.ceil(np.log(width) / np.log(_SPLIT) - 1e-9))
    blocks, rows = np.nonzero(hits(np.arange(n) // width, -(-n // width)))
    rows, blocks, dense_rows = rows.astype(np.int32), blocks.astype(np.int32), np.zeros(0, int)
    most = max(min(_MOST_IN_A_ROW, _MOST_SHARE * n) * m, _FEW)
    while width > 1 and len(rows) <= most:
        counts = np.bincount(rows, minlength=m)
        if len(dense := dense_lines(counts)) and not len(dense_rows):
            dense_rows, counts[dense], is_kept = dense, 0, ~np.isin(rows, dense)
            rows, blocks = rows[is_kept], blocks[is_kept]
        classes, width = _prime_from(_SPLIT * int(counts.max())), width // _SPLIT
        if classes > _MOST_CLASSES:
            return None
        found = hits(np.arange(n) // width % classes, classes)
        rows, blocks = _surviving_parts(rows, blocks, found, count=-(-n // width))
    if len(rows) > most:
        return None

    # Columns of one colour share no row, so this last round leaves nothing that is not an entry.
    pattern = Pattern.of(as_matrix(rows, blocks, (m, n)))
    rows, columns = pattern.rows, pattern.columns
    is_entry = hits(pattern.colours, len(pattern.palette))[pattern.colours[columns], rows]
    rows, columns = rows[is_entry], columns[is_entry]
    if len(dense_rows := np.union1d(dense_rows, pattern.dense_rows)):
        places, in_dense = np.nonzero(row_entries(dense_rows))
        rows, columns = np.append(rows, dense_rows[places]), np.append(columns, in_dense)
    return as_matrix(rows, columns, (m, n))


def _surviving_parts(
    rows: np.ndarray, blocks: np.ndarray, found: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Of each pair of a row and a block. There are `count` parts in all."""
    kept_rows, kept_parts = [], []
    for offset in range(_SPLIT):
        parts = _SPLIT * blocks + offset
        survives = found[parts % len(found), rows] & (parts < count)
        kept_rows.append(rows[survives])
        kept_parts.append(parts[survives])
    return np.concatenate(kept_rows), np.concatenate(kept_parts)


def _prime_from(least: int) -> int:
    """A prime number of classes shares no period with a grid."""
    number = max(least, 2)
    while any(number % divisor == 0 for divisor in range(2, int(number**0.5) + 1)):
        number += 1
    return number
