"""Large products of matrices, shared among the cores.

The work is cut by its size alone, so a result does not depend on the number of cores. Plain
threads do it: BLAS's own spin while they wait, which slows two runs on one machine many times.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from itertools import combinations, pairwise
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")
U = TypeVar("U")

CORES: ContextVar[int] = ContextVar("cores", default=0)
"""How many the caller allows, while a run computes."""
WORTH_A_THREAD = 5e7
"""Multiplications, which take about ten times as long as a thread's start."""
BLOCK = 400
"""Columns. BLAS loses speed on narrower blocks."""


def spread(compute: Callable[[T], U], jobs: Iterable[T]) -> list[U]:
    """`map` over the cores, for work that spends its time in NumPy or torch. No autograd."""

    def quietly(job: T) -> U:
        with np.errstate(all="ignore"), torch.no_grad():
            return compute(job)

    jobs = list(jobs)
    # Under Adam, torch has the cores itself.
    if (count := min(CORES.get(), len(jobs))) < 2 or torch.get_num_threads() > 1:
        return list(map(quietly, jobs))
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(quietly, jobs))


def slices(length: int, count: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise(length * k // count for k in range(count + 1))]


def blank(like: Tensor, *shape: int) -> Tensor:
    """Zeros. NumPy asks for huge pages, which a large matrix fills several times faster."""
    return torch.from_numpy(np.zeros(shape)) if like.is_cpu else like.new_zeros(shape)


def product(left: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
    """left @ right. On one core, NumPy's BLAS is up to twice as fast as torch's."""
    out = left.new_empty(left.shape[0], right.shape[1]) if out is None else out
    if not left.is_cpu or torch.get_num_threads() > 1:
        return torch.mm(left, right, out=out)
    a, b, c = left.detach().numpy(), right.detach().numpy(), out.numpy()
    if a.size * b.shape[1] > WORTH_A_THREAD and b.shape[1] > 2 * BLOCK:
        spread(lambda k: np.matmul(a, b[:, k], out=c[:, k]), slices(b.shape[1], 2))
    else:
        with np.errstate(invalid="ignore", over="ignore"):
            np.matmul(a, b, out=c)
    return out


def gram(matrix: Tensor) -> Tensor:
    """matrix' matrix, of which only the upper triangle may be read."""
    if not matrix.is_cpu:
        return matrix.T @ matrix
    array, size = matrix.numpy(), matrix.shape[1]
    found = np.zeros((size, size))
    large = array.size * size / 2 > WORTH_A_THREAD
    blocks = slices(size, max(size // BLOCK, 2) if large else 1)

    def fill(pair: tuple[slice, slice]) -> None:
        np.matmul(array[:, pair[0]].T, array[:, pair[1]], out=found[pair])

    # Those on the diagonal are symmetric and cost half, so they come last.
    spread(fill, [*combinations(blocks, 2), *zip(blocks, blocks, strict=True)])
    return torch.from_numpy(found)
