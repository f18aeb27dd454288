"""Linear least squares, where each row reads the weights of a few pieces, and any unknown numbers.

The pieces are eliminated in turn by Householder's QR, and what is left of their rows passes on to
the next (a frontal method; George and Heath, 1980). The normal equations would lose the digits
that the nearly collinear units of a network need.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

PANEL = 32
"""The columns that LAPACK may treat at once."""


class Block(NamedTuple):
    """Some rows of a Jacobian."""

    pieces: tuple[int, ...]
    slopes: np.ndarray
    """(rows, pieces, weights)."""
    border: np.ndarray
    """A column of slopes for each unknown number, and last the residuals."""
    rows: np.ndarray
    """The number of each row, by which a `Record` finds its residual."""


def blocks_of(
    pieces: Sequence[np.ndarray], slopes: Sequence[np.ndarray], border: np.ndarray, first: int
) -> Iterator[Block]:
    """From the pieces and the slopes of each term, with neighbouring points that read the same.

    The rows are numbered from `first`.
    """
    rows = first + np.arange(border[..., 0].size).reshape(border.shape[:-1])
    read, stacked = np.transpose(pieces), np.stack(slopes, axis=2)
    is_used = np.asarray(stacked.any(axis=(2, 3)) | border[..., :-1].any(axis=2))
    starts = np.flatnonzero(np.diff(read, axis=0, prepend=-1).any(axis=1))
    for start, end in zip(starts, [*starts[1:], len(read)], strict=True):
        if (used := is_used[start:end]).any():
            own = (x[start:end][used] for x in (stacked, border, rows))
            yield Block(tuple(read[start].tolist()), *own)


class Record:
    """The reflections of an elimination with no unknown numbers, kept for other residuals.

    The rows that each QR leaves are numbered on from those that were given.
    """

    def __init__(self, rows: int) -> None:
        self.count = rows
        self.reflections: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.triangles: list[tuple[list[int], _Triangle]] = []

    def add(self, rows: np.ndarray, factors: np.ndarray, scales: np.ndarray) -> np.ndarray:
        # The last column is that of the residuals, and is no part of the Jacobian.
        count = min(scales.size, factors.shape[1] - 1)
        self.reflections.append((rows, factors[:, :count], scales[:count]))
        self.count += rows.size
        return np.arange(self.count - rows.size, self.count)

    def moves(self, residuals: np.ndarray) -> np.ndarray:
        # The rows of the damping are numbered -1, and have no residual.
        known, top = np.append(residuals, np.zeros(self.count + 1 - residuals.size)), residuals.size
        for rows, factors, scales in self.reflections:
            turned = lapack.dormqr("L", "T", factors, scales, known[rows, None], 1)[0]
            known[top : (top := top + rows.size)] = turned[:, 0]
        moves = np.zeros((len(self.triangles), len(self.triangles[0][1].rows)))
        for k, (later, (matrix, rows)) in reversed(list(enumerate(self.triangles))):
            right = matrix[:, rows.size : -1] @ moves[later].ravel() + known[rows]
            moves[k] = -lapack.dtrtrs(matrix[:, : rows.size], right)[0]
        return moves


class _Triangle(NamedTuple):
    matrix: np.ndarray
    """R, with LAPACK's reflections below it."""
    rows: np.ndarray

    def block(self, read: Sequence[int], size: int, first: int, last: int) -> Block:
        """Some of its rows, without the columns that are zero in them."""
        own = np.triu(self.matrix[first:last, first:])
        slopes, border = np.hsplit(own, [len(read) * size])
        return Block(tuple(read), slopes.reshape(len(own), -1, size), border, self.rows[first:last])


def each_by_itself(
    blocks: Sequence[Block], count: int, damping: np.ndarray, record: Record | None = None
) -> list[Block]:
    """The equations that hold if each piece minimises only its own rows, given its neighbours.

    A row belongs to the first piece that it reads. The damping is then part of the equations.
    """
    size, owned = damping.size, [list[Block]() for _ in range(count)]
    for block in blocks:
        owned[block.pieces[0]].append(block)
    found = []
    for k, own in enumerate(owned):
        norms = np.sqrt(sum(np.square(x.slopes[:, 0]).sum(axis=0) for x in own))
        norms = np.where(norms > 0, norms, np.ones(size))
        read, triangle = _eliminated(k, own, damping, norms, blocks[0].border.shape[1], record)
        found.append(triangle.block(read, size, 0, size))
    return found


def least_squares(
    blocks: Sequence[Block], count: int, damping: np.ndarray, record: Record | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The moves of each piece's weights, and of the numbers, that minimise the sum of squares.

    Each weight's move is also penalised by its `damping`, times the norm of its column.
    """
    size, fronts = damping.size, [list[Block]() for _ in range(count)]
    squares, width = np.zeros((count, size)), blocks[0].border.shape[1]
    for block in blocks:
        fronts[min(block.pieces)].append(block)
        for k, own in zip(block.pieces, np.square(block.slopes).sum(axis=0), strict=True):
            squares[k] += own
    norms = np.sqrt(np.where(squares > 0, squares, 1.0))
    triangles, of_numbers = [], [np.zeros((0, width))]
    for k, front in enumerate(fronts):
        own = [x for x in front if set(x.pieces) == {k}]
        shared = [x for x in front if set(x.pieces) != {k}]
        # A piece's own rows are many. Once they are a triangle, few are left for the next piece.
        read, triangle = _eliminated(k, own, damping, norms[k], width, record)
        if shared:
            own = [triangle.block(read, size, 0, size + width - 1)]
            read, triangle = _eliminated(k, own + shared, 0 * damping, norms[k], width, record)
        triangles.append((read[1:], _Triangle(*(x[:size] for x in triangle))))
        last_row = len(read) * size + width - 1
        if not read[1:]:
            of_numbers.append(np.triu(triangle.matrix[size:last_row, size:]))
        elif len(triangle.rows) > size:
            fronts[read[1]].append(triangle.block(read[1:], size, size, last_row))
    if record:
        record.triangles = triangles
    last, moves = _of_the_border(np.vstack(of_numbers)), np.zeros((count, size))
    for k, (later, (matrix, _)) in reversed(list(enumerate(triangles))):
        right = matrix[:, size:] @ np.concatenate([moves[later].ravel(), last, [1.0]])
        moves[k] = -lapack.dtrtrs(matrix[:, :size], right)[0]
    return moves, last


def _of_the_border(rows: np.ndarray) -> np.ndarray:
    if not np.isfinite(rows).all():
        return np.full(rows.shape[1] - 1, np.nan)
    if not (count := rows.shape[1] - 1):
        return np.zeros(0)
    # A singular triangle is to give a huge move, which shows it, and not the least one.
    triangle = qr(np.pad(rows, ((0, count), (0, 0))), mode="r")[0][:count]
    return -solve_triangular(triangle[:, :-1] + 1e-100 * np.eye(count), triangle[:, -1])


def _eliminated(
    k: int,
    blocks: Sequence[Block],
    damping: np.ndarray,
    norms: np.ndarray,
    width: int,
    record: Record | None,
) -> tuple[list[int], _Triangle]:
    """The pieces that some blocks read, with k first; and R, with a border of this `width`."""
    size, read = damping.size, [k, *sorted({j for x in blocks for j in x.pieces} - {k})]
    if damping.any() or not blocks:
        own = np.diag(damping * norms)[:, None], np.zeros((size, width)), np.full(size, -1)
        blocks = [*blocks, Block((k,), *own)]
    matrix, top = np.zeros((sum(len(x.border) for x in blocks), len(read) * size + width)), 0
    for pieces, slopes, border, _ in blocks:
        rows = matrix[top : (top := top + len(border))]
        rows[:, -width:] = border
        for place, j in enumerate(pieces):
            start = read.index(j) * size
            rows[:, start : start + size] += slopes[:, place]
    # Rows of very different weights keep their digits if the heaviest come first.
    heights = np.abs(matrix[:, :size] / norms).max(axis=1)
    order = np.argsort(-heights, kind="stable")
    factors, scales, *_ = lapack.dgeqrf(matrix[order], lwork=PANEL * matrix.shape[1])
    if record:
        order = record.add(np.concatenate([x.rows for x in blocks])[order], factors, scales)
    return read, _Triangle(factors, order)
