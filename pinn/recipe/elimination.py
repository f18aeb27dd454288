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


def blocks_of(
    pieces: Sequence[np.ndarray], slopes: Sequence[np.ndarray], border: np.ndarray
) -> Iterator[Block]:
    """From the pieces and the slopes of each term, with neighbouring points that read the same."""
    read, stacked = np.transpose(pieces), np.stack(slopes, axis=2)
    is_used = np.asarray(stacked.any(axis=(2, 3)) | border[..., :-1].any(axis=2))
    starts = np.flatnonzero(np.diff(read, axis=0, prepend=-1).any(axis=1))
    for start, end in zip(starts, [*starts[1:], len(read)], strict=True):
        if (used := is_used[start:end]).any():
            yield Block(
                tuple(read[start].tolist()), stacked[start:end][used], border[start:end][used]
            )


def each_by_itself(blocks: Sequence[Block], count: int, damping: np.ndarray) -> list[Block]:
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
        read, triangle = _eliminated(k, own, damping, norms, blocks[0].border.shape[1])
        found.append(_block(read, np.triu(triangle[:size]), size))
    return found


def least_squares(
    blocks: Sequence[Block], count: int, damping: np.ndarray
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
        read, triangle = _eliminated(k, own, damping, norms[k], width)
        if shared:
            own = [_block(read, np.triu(triangle[: size + width - 1]), size)]
            read, triangle = _eliminated(k, own + shared, 0 * damping, norms[k], width)
        triangles.append((read[1:], triangle[:size]))
        rest = np.triu(triangle[size : len(read) * size + width - 1, size:])
        if not read[1:]:
            of_numbers.append(rest)
        elif rest.size:
            fronts[read[1]].append(_block(read[1:], rest, size))
    last, moves = _of_the_border(np.vstack(of_numbers)), np.zeros((count, size))
    for k, (later, triangle) in reversed(list(enumerate(triangles))):
        right = triangle[:, size:] @ np.concatenate([moves[later].ravel(), last, [1.0]])
        moves[k] = -lapack.dtrtrs(triangle[:, :size], right)[0]
    return moves, last


def _of_the_border(rows: np.ndarray) -> np.ndarray:
    if not np.isfinite(rows).all():
        return np.full(rows.shape[1] - 1, np.nan)
    if not (count := rows.shape[1] - 1):
        return np.zeros(0)
    # A singular triangle is to give a huge move, which shows it, and not the least one.
    triangle = qr(np.pad(rows, ((0, count), (0, 0))), mode="r")[0][:count]
    return -solve_triangular(triangle[:, :-1] + 1e-100 * np.eye(count), triangle[:, -1])


def _block(read: Sequence[int], rows: np.ndarray, size: int) -> Block:
    slopes, border = np.hsplit(rows, [len(read) * size])
    return Block(tuple(read), slopes.reshape(len(rows), -1, size), border)


def _eliminated(
    k: int, blocks: Sequence[Block], damping: np.ndarray, norms: np.ndarray, width: int
) -> tuple[list[int], np.ndarray]:
    """The pieces that some blocks read, with k first; and R, with a border of this `width`."""
    size, read = damping.size, [k, *sorted({j for x in blocks for j in x.pieces} - {k})]
    if damping.any() or not blocks:
        blocks = [*blocks, Block((k,), np.diag(damping * norms)[:, None], np.zeros((size, width)))]
    matrix, top = np.zeros((sum(len(x.border) for x in blocks), len(read) * size + width)), 0
    for pieces, slopes, border in blocks:
        rows = matrix[top : (top := top + len(border))]
        rows[:, -width:] = border
        for place, j in enumerate(pieces):
            start = read.index(j) * size
            rows[:, start : start + size] += slopes[:, place]
    # Rows of very different weights keep their digits if the heaviest come first.
    heights = np.abs(matrix[:, :size] / norms).max(axis=1)
    matrix = matrix[np.argsort(-heights, kind="stable")]
    return read, lapack.dgeqrf(matrix, lwork=PANEL * matrix.shape[1])[0]
