"""Linear least squares, where each row reads the weights of only a few pieces.

The pieces are eliminated in turn by Householder's QR, and what is left of their rows passes on to
the next (a frontal method; George and Heath, 1980). The normal equations would lose the digits
that the nearly collinear units of a network need.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack


class Block(NamedTuple):
    """Some rows of a Jacobian."""

    pieces: tuple[int, ...]
    slopes: np.ndarray
    """(rows, pieces, weights)."""
    residuals: np.ndarray


def blocks_of(
    pieces: Sequence[np.ndarray], slopes: Sequence[np.ndarray], residuals: np.ndarray
) -> Iterator[Block]:
    """From the pieces and the slopes of each term, with neighbouring points that read the same."""
    read, stacked = np.transpose(pieces), np.stack(slopes, axis=2)
    is_used = stacked.any(axis=(2, 3))
    starts = np.flatnonzero(np.diff(read, axis=0, prepend=-1).any(axis=1))
    for start, end in zip(starts, [*starts[1:], len(read)], strict=True):
        if (used := is_used[start:end]).any():
            yield Block(
                tuple(read[start].tolist()), stacked[start:end][used], residuals[start:end][used]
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
        read, triangle = _eliminated(k, own, damping, np.where(norms > 0, norms, np.ones(size)))
        slopes = np.triu(triangle[:size, :-1]).reshape(size, -1, size)
        found.append(Block(tuple(read), slopes, triangle[:size, -1]))
    return found


def least_squares(blocks: Sequence[Block], count: int, damping: np.ndarray) -> np.ndarray:
    """The move of each piece's weights that minimises |residuals + slopes move|^2.

    Each weight's move is also penalised by its `damping`, times the norm of its column.
    """
    size, fronts = damping.size, [list[Block]() for _ in range(count)]
    squares = np.zeros((count, size))
    for block in blocks:
        fronts[min(block.pieces)].append(block)
        for k, own in zip(block.pieces, np.square(block.slopes).sum(axis=0), strict=True):
            squares[k] += own
    norms = np.sqrt(np.where(squares > 0, squares, 1.0))
    triangles = []
    for k, front in enumerate(fronts):
        read, triangle = _eliminated(k, front, damping, norms[k])
        triangles.append((read[1:], triangle[:size]))
        rest = np.triu(triangle[size : len(read) * size, size:])
        if rest.size and read[1:]:
            slopes = rest[:, :-1].reshape(len(rest), -1, size)
            fronts[read[1]].append(Block(tuple(read[1:]), slopes, rest[:, -1]))
    moves = np.zeros((count, size))
    for k, (later, triangle) in reversed(list(enumerate(triangles))):
        right = triangle[:, -1] + triangle[:, size:-1] @ moves[later].ravel()
        moves[k] = -lapack.dtrtrs(triangle[:, :size], right)[0]
    return moves


def _eliminated(
    k: int, blocks: Sequence[Block], damping: np.ndarray, norms: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """The pieces that some blocks read, with k first; and R, whose last column is the residuals'."""
    size, read = damping.size, [k, *sorted({j for x in blocks for j in x.pieces} - {k})]
    if damping.any():
        blocks = [*blocks, Block((k,), np.diag(damping * norms)[:, None], np.zeros(size))]
    matrix, top = np.zeros((sum(len(x.residuals) for x in blocks), len(read) * size + 1)), 0
    for pieces, slopes, residuals in blocks:
        rows = matrix[top : (top := top + len(residuals))]
        rows[:, -1] = residuals
        for place, k in enumerate(pieces):
            start = read.index(k) * size
            rows[:, start : start + size] += slopes[:, place]
    # Rows of very different weights keep their digits if the heaviest come first.
    heights = np.abs(matrix[:, :size] / norms).max(axis=1)
    return read, lapack.dgeqrf(matrix[np.argsort(-heights, kind="stable")])[0]
