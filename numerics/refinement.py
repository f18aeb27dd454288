"""Richardson's extrapolation of solutions whose steps halve, and the error that they show."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

Level = TypeVar("Level")

# benchmarks/error_factors.py derives the least value of each factor from the suite's known answers.
SAFETY = 1.5
"""On the sum of the moves that are still to come. Roache (1994) takes 1.25 for three grids."""
OF_THE_LAST, OF_THE_EARLIER = 0.7, 0.045
"""An error is at least these shares of the two moves, since either can be small by chance."""
OF_THE_LAST_IF_ROUGH, OF_THE_EARLIER_IF_ROUGH = 1.0, 0.4
"""The same, for an error that jumps about with the grid. The first is exact at first order."""
OF_A_SERIES_MOVE = 1 / 3
"""For a path in time, whose moves leave interpolation out. It is exact at second order."""
MOST_TO_COME, MOST_IF_UNSTEADY = 20.0, 2.0
"""The moves to come are at most so many times the last: if the two went one way, and if not. These
are the sums at the orders 0.07 and 0.6. Below them, three grids cannot tell the order."""
ONE_WAY = 0.9
"""Two moves go the same way if together they are this share of their sum."""


def weight_for(order: int, ratio: float = 2.0) -> float:
    """fine + weight (fine - coarse) has no error of this order, if steps differ by the ratio."""
    return 1 / (ratio**order - 1)


def moved_on(coarse: Mapping[str, Any], fine: Mapping[str, Any], weight: float) -> dict[str, Any]:
    """fine + weight (fine - coarse), for each number that both have."""
    return {name: x + weight * (x - coarse.get(name, x)) for name, x in fine.items()}


def extrapolated(
    solutions: Iterable[tuple[Level, Sequence[int]]], combine: Callable[[Level, Level, int], Level]
) -> Iterator[Level]:
    """The last entry of each row of Richardson's table.

    Each solution comes with the orders of the errors that are to be taken out of it, lowest first.
    `combine(coarse, fine, order)` takes out one. With no orders, the table starts anew.
    """
    row: list[Level] = []
    for level, orders in solutions:
        above, row = row, [level]
        for coarse, order in zip(above, orders, strict=False):
            row.append(combine(coarse, row[-1], order))
        # A level may take gigabytes.
        del above
        yield row[-1]


def error_from_trend(
    last: float, earlier: float, both: float, is_rough: bool, is_series: bool = False
) -> float:
    """An error from the last two moves under refinement, and the distance across both.

    If the moves go on shrinking by their ratio q, those to come sum to last q / (1 - q). This is
    Roache's grid convergence index with the observed order. It is at least a share of
    the last move, or all of it if the error `is_rough`, and so jumps about with the grid.
    """
    least = OF_A_SERIES_MOVE if is_series else OF_THE_LAST
    most = MOST_TO_COME if both > ONE_WAY * (last + earlier) else MOST_IF_UNSTEADY
    to_come = last / max(earlier - last, last / most, 1e-300)
    return max(
        last * max(SAFETY * to_come, OF_THE_LAST_IF_ROUGH if is_rough else least),
        earlier * (OF_THE_EARLIER_IF_ROUGH if is_rough else OF_THE_EARLIER),
    )
