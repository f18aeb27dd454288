"""Adam and L-BFGS on the same rows as Gauss and Newton's step, for those who compare optimisers."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
import torch

from .elimination import Block

ITERATIONS = 200
"""In one step of the schedule."""
RATES = (1e-2, 1e-4)
"""Adam's first and last learning rate, as shares of the norm of the residuals."""


def _matrix(blocks: Sequence[Block], count: int) -> scipy.sparse.csr_array:
    """With a column for each weight, then for each number, and last the residuals."""
    size, parts = blocks[0].slopes.shape[2], []
    for pieces, slopes, border, _ in blocks:
        own = (np.array(pieces)[:, None] * size + np.arange(size)).ravel()
        columns = np.append(own, count * size + np.arange(border.shape[1]))
        entries = np.hstack([slopes.reshape(len(slopes), -1), border])
        rows = np.arange(len(entries)).repeat(columns.size)
        places = rows, np.tile(columns, len(entries))
        parts.append(
            scipy.sparse.coo_array((entries.ravel(), places), (len(entries), columns[-1] + 1))
        )
    return scipy.sparse.vstack(parts, "csr")


def least_squares(
    blocks: Sequence[Block], count: int, optimizer: str
) -> tuple[np.ndarray, np.ndarray]:
    """Moves of each piece's weights, and of the numbers, that lower the sum of squares."""
    whole, size = _matrix(blocks, count), blocks[0].slopes.shape[2]
    found = of_matrix(whole[:, :-1], whole[:, [-1]].toarray()[:, 0], optimizer)
    return found[: count * size].reshape(count, size), found[count * size :]


def of_matrix(
    jacobian: scipy.sparse.csr_array, residuals: np.ndarray, optimizer: str
) -> np.ndarray:
    """The same for any rows that are linear in the weights."""
    norms, size = np.sqrt((jacobian * jacobian).sum(axis=0)), np.linalg.norm(residuals) or 1.0
    norms = np.where(norms > 0, norms, 1.0)
    slopes, residuals = jacobian @ scipy.sparse.diags_array(1 / norms), residuals / size
    move = torch.zeros(slopes.shape[1], dtype=torch.float64)

    def loss() -> float:
        left = residuals + slopes @ move.numpy()
        move.grad = torch.from_numpy(2 * slopes.T @ left)
        return float(left @ left)

    if optimizer == "lbfgs":
        torch.optim.LBFGS([move], max_iter=ITERATIONS, line_search_fn="strong_wolfe").step(loss)
    else:
        adam = torch.optim.Adam([move])
        for adam.param_groups[0]["lr"] in np.geomspace(*RATES, ITERATIONS):
            adam.step(loss)
    return move.numpy() * size / norms
