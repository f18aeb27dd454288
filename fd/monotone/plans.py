"""How many nodes a problem gets, and when refinement may stop.

A plan follows from three things: the number of states, the order of the scheme along each, and the
work that a node costs, beside one linear solve.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from ...models import InputError
from ...problem import Problem
from ..core.elimination import MAX_DIRECT_NODES
from ..core.solver import Shape


class Budget(NamedTuple):
    """For a problem that takes one linear solve on each grid. Counts are cells along a state."""

    pilots: tuple[int, ...]
    """Coarse solves that show where the nodes are needed."""
    least: int
    """From here on, errors were seen to fall at their true order."""
    most: int
    """This takes some seconds."""
    goal: float
    """On every stated error."""
    clearing: float
    """The error of the prices, as a share of their ranges, over the goal."""


BUDGETS = {
    1: Budget((64, 256, 512, 512, 512, 512), 8192, 262_144, 1e-6, 1e-4),
    2: Budget((32, 64, 64, 64), 192, 768, 5e-5, 1e-3),
    3: Budget((10, 14), 48, 96, 5e-4, 2e-3),
}
"""By the number of continuous states."""

POLICY_WORK, PRICES_WORK, CORRELATION_WORK, EXIT_WORK = 4, 16, 4, 8
"""Linear solves that each of these amounts to: the steps of policy iteration; those of a search for
prices; a sparse LU in the place of nested dissection; and in three states, moving the exit set."""
MOST_WORK_IN_ONE_STATE = 4
"""There a solve is so cheap that more work need not cost more nodes."""
MARCHING_GAIN, MARCHING_LEAST = 4, 256
"""A solve that marches along age takes so many times the nodes in the same time. It needs these
cells at the least, since v is singular at the last age."""
STRETCH = 4
"""Beside a state of second order, one of first order gets this many times the cells."""
COSTLY_GOAL, FIRST_ORDER_GOAL, LOOSEST_GOAL = 10, 8, 1e-4
"""Factors on the goal of a costly problem, and again if its one state is of first order. The last
is where a result starts to warn, which only three states may pass."""
HALVINGS, FEWEST_CELLS = 4, 6
"""From the first grid to the least, so that each solve has a close start."""
FOLDS_FOR_A_DOUBLING = 9
"""The cells along a state are doubled if its cuts have moved out by so many factors of e."""
MOST_DOUBLINGS = {1: 4, 2: 1, 3: 0}
ADAPTATION, ADAPTATION_IF_CORRELATED = 1.5, 0.3
"""The nodes that go where the pilots ask for them, over those that the functions ask for. On uneven
cells, correlated shocks need long jumps, so these get few."""
SHORTEST = {False: 1e-8, True: 1e-2}
"""By whether a control moves the volatility. It then follows v's second differences, which on
shorter steps would be lost in rounding."""


def halvable(shape: Shape) -> Shape:
    """The largest shape within this one whose steps can be doubled often enough to extrapolate."""
    halvings = min(max((min(shape) - 1) // FEWEST_CELLS, 4).bit_length() - 1, HALVINGS)
    return tuple(((n - 1) >> halvings << halvings) + 1 for n in shape)


class Plan(NamedTuple):
    """Counts are cells along a state, which `stretch` multiplies."""

    pilots: tuple[int, ...]
    first: int
    least: int
    """Refinement does not stop before this."""
    most_nodes: float
    """In each regime."""
    tolerance: float
    """By default, on every stated error."""
    clearing: float
    """On the prices, as a share of their ranges."""
    stretch: tuple[int, ...]
    adaptation: float
    shortest: tuple[float, ...]
    """Along each state, the least length that a pilot may ask to resolve, over the state's size."""

    def shape(self, cells: int) -> Shape:
        return tuple(cells * factor + 1 for factor in self.stretch)

    def shapes(self, shape: Shape | None, tolerance: float | None, regimes: int) -> list[Shape]:
        """Up to a shape that is given, and on from it if there is a tolerance."""
        shapes = [halvable(shape) if shape else self.shape(self.first)]
        while shape and (max(shapes[0]) > 33 or len(shapes) < 3):
            shapes.insert(0, tuple(max((n + 1) // 2, 5) for n in shapes[0]))
        most = MAX_DIRECT_NODES if len(self.stretch) > 1 and tolerance else self.most_nodes
        # The factors of a solve grow faster than the regimes do.
        most = min(most, MAX_DIRECT_NODES / regimes**1.5)
        while shape is None or tolerance:
            finer = tuple(2 * n - 1 for n in shapes[-1])
            if prod(n - 1 for n in finer) > most and (shape or len(shapes) > 3):
                break
            shapes.append(finer)
        if regimes > 1 and (nodes := prod(shapes[-1]) * regimes) > MAX_DIRECT_NODES:
            raise InputError(
                f"With {regimes} regimes, the grid {'x'.join(map(str, shapes[-1]))} has {nodes:,} "
                f"nodes, and the limit is {MAX_DIRECT_NODES:,}. Use fewer regimes or nodes."
            )
        return shapes


def _work(problem: Problem) -> int:
    process, is_first_order = problem.process, problem.has_zero_volatility
    has_policy = bool(problem.controls) or any("v" in end.given.reads for *_, end in problem.ends)
    work = POLICY_WORK if has_policy or problem.regime_axes or process.has_jumps else 1
    if len(problem.states) > 1:
        # The work of an elimination grows with the cube of the regimes. Two are allowed for.
        work *= max(prod(x.size for x in problem.regimes.values()) ** 3 // 8, 1)
    # Along a state with no volatility, the controls are chosen once for each side.
    work <<= sum(map(min, is_first_order, map(problem.depends_on_control, process.drift)))
    # Where only the last of two states diffuses, line sweeps go on from the last prices at once.
    if problem.prices and not (work == 1 and is_first_order == [True, False]):
        work *= PRICES_WORK
    if problem.objective and problem.objective.exit_value and len(problem.states) > 2:
        work *= EXIT_WORK
    return work * (CORRELATION_WORK if process.correlations else 1)


def _has_long_jumps(problem: Problem) -> bool:
    no_density = problem.time.no_start if problem.time else problem.process.no_density
    is_correlated = len(problem.states) == 2 and bool(problem.process.correlations)
    return is_correlated and (problem.takes_a_maximum or not no_density)


def plan_for(problem: Problem) -> Plan:
    count, is_first_order, work = len(problem.states), problem.has_zero_volatility, _work(problem)
    pilots, least, most, goal, clearing = BUDGETS[count]
    most_nodes = most**count / (min(work, MOST_WORK_IN_ONE_STATE) if count == 1 else work)
    if count == 2 and problem.age is not None:
        most_nodes, least = most_nodes * MARCHING_GAIN, MARCHING_LEAST
    stretch = [
        STRETCH if x and count == 2 and not all(is_first_order) else 1 for x in is_first_order
    ]
    if STRETCH in stretch and STRETCH * least**count > most_nodes:
        # The state of second order gives up half of its cells.
        least, stretch = least // 2, [2 * x if x > 1 else 1 for x in stretch]
    if work > 1 and count == 1:
        least, goal, pilots = least // 2, COSTLY_GOAL * goal, (pilots[0], *[pilots[1]] * 3)
        if is_first_order[0]:
            # It is extrapolated twice. Its density is smeared, so later pilots would learn little.
            least, goal, pilots = least // 2, FIRST_ORDER_GOAL * goal, pilots[:1]
    elif count == 2 and (work > 1 or problem.prices):
        goal = min(COSTLY_GOAL * goal, LOOSEST_GOAL)
        pilots = (least // 8, least // 6) if work > 1 else pilots[:-1]
    folds = np.zeros(count)
    for axis, side, _ in problem.cut_ends:
        folds[axis] += problem.intervals[axis].folds_moved(side)
    more = np.log2(1 + folds / FOLDS_FOR_A_DOUBLING).astype(int).clip(0, MOST_DOUBLINGS[count])
    stretch = [x << int(k) for x, k in zip(stretch, more, strict=True)]
    # As nodes turn to exit in several states, the conditions jump.
    is_rough = count > 1 and problem.objective and problem.objective.exit_value
    return Plan(
        pilots,
        max(least >> HALVINGS, FEWEST_CELLS),
        least,
        max(most_nodes, prod(stretch) * least**count),
        goal,
        clearing * goal * (10 if is_rough else 1),
        tuple(stretch),
        ADAPTATION_IF_CORRELATED if _has_long_jumps(problem) else ADAPTATION,
        tuple(SHORTEST[problem.depends_on_control(x)] for x in problem.process.volatility),
    )
