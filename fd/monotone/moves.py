"""Moving the cuts of infinite ranges outward, until the answer no longer depends on them.

The declaration's cuts are a first guess, which depends on the focus. A coarse solution is therefore
repeated with each cut moved out, by more and more factors of e. The nodes inside stay as they are,
so their coarseness cancels. The nearest cut is taken whose answer agrees with the farthest one's.
A cut that is far too near also changes little when it moves a little, so some long moves are always
made.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from ...data.mesh import relative_l2
from ...models import InputError, NotConverged, SolveError
from ...models.declared.cuts import escape
from ...problem import Problem
from ..core.grid import Grid
from . import walls
from .level import Level

Costs = dict[str, float]
"""Relative, by field and scalar."""


class Reach(NamedTuple):
    """In factors of e of the distance from the focus."""

    step: float
    """Between the nodes that are added."""
    moves: tuple[int, ...]
    """How far a cut has been moved in each trial. The last of all is 1e55."""
    least: int
    """A cut is moved at least this far."""


REACHES = {
    1: Reach(0.1, (2, 6, 12, 19, 28, 42, 64, 96, 128), 12),
    2: Reach(0.25, (1, 2, 4, 7, 12, 19, 28, 42), 4),
    3: Reach(0.5, (1, 2, 4, 7), 1),
}
"""By the number of states."""
LINEAR_STEP = 0.004
"""For one linear equation in one state. A tail that barely converges needs it, and it is cheap."""
FIRST_ORDER_STEP = 0.02
"""For one state with no volatility, where the power of a tail is off by about half the step."""
FEW_REGIMES = 8
"""With more, those two would cost too much."""
STEEPEST, MOST_HALVINGS = 5.0, 8
"""v and the moments may grow by so many factors of e over one that the nodes stand for. Steps are
halved until they do, since an exponential would otherwise outrun them."""
MOST_FAILURES = 1
"""A move that fails, as where the functions overflow, is tried again at half the length."""
LARGEST, FLATTEST = 1e140, 1e-9
"""A cut goes no further than where v is this large; nor, if controls are read from its slope, than
where it changes by this share of itself over a factor of e."""
ROUNDING = 1e-9
"""A smaller change may grow from one move to the next."""
UNSETTLED, STILL_GROWING = 0.1, 0.02
"""There is nothing to converge to if the last move changes v by the first of these; or by the
second, and by more than the move before."""
AS_GOOD = 3.0
"""A nearer cut will do if it costs at most this many times the last move."""


class Trial(NamedTuple):
    """A coarse solution with the cuts at one place."""

    problem: Problem
    grid: Grid
    fields: Mapping[str, np.ndarray]
    """v and the controls. They may have more axes after the grid's."""
    level: Level | None = None
    """For a steady state."""


Solve = Callable[[Problem, Grid, Trial], Trial]
"""On a wider grid, from a trial on a narrower one."""


def _on_focus(trial: Trial, name: str) -> np.ndarray:
    sizes = walls.on_focus(trial.problem, trial.grid)
    return trial.fields[name][sizes > 0].T * sizes[sizes > 0] ** 0.5


def changes_between(near: Trial, far: Trial, with_density: bool) -> Costs:
    found = {name: relative_l2(_on_focus(near, name), _on_focus(far, name)) for name in far.fields}
    if not (near.level and far.level):
        return found
    of_density = {*far.level.totals, *near.level.totals} - {"entrant_value"}
    scalars = walls.changes_of_scalars(far.level, near.level, far.level.dataset)
    found |= {name: x for name, x in scalars.items() if with_density or name not in of_density}
    masses, wider = near.level.masses, far.level.masses
    if with_density and masses is not None and wider is not None:
        pairs = zip(far.grid.axes, near.grid.axes, strict=True)
        kept = wider[np.ix_(*(np.isin(x, inner) for x, inner in pairs))]
        found["g"] = float((np.abs(kept - masses).sum() + wider.sum() - kept.sum()) / wider.sum())
    elif with_density and (masses is None) != (wider is None):
        found["g"] = 1.0
    return found


def _sizes(trial: Trial, axis: int, side: int) -> Iterator[np.ndarray]:
    """The largest v at each node along a state, from the focus outward; and each moment's."""
    problem = trial.problem
    points = dict(zip(problem.dimensions, trial.grid.points, strict=True))
    outward = np.argsort((2 * side - 1) * (x := trial.grid.axes[axis]))
    outward = outward[(2 * side - 1) * (x[outward] - problem.intervals[axis].focus[1 - side]) >= 0]
    given = problem.values.keys() | points.keys()
    moments = [x for x in problem.outputs.under_g() if x.reads <= given and trial.level]
    for values in (trial.fields["v"], *(x.program(points, problem.values)[0] for x in moments)):
        if np.ndim(values) and values.shape[axis] > 1:
            lines = np.abs(values).swapaxes(0, axis).reshape(values.shape[axis], -1)
            yield np.nan_to_num(lines, posinf=0).max(axis=1)[outward]


def _step_for(first: Trial) -> float:
    problem = first.problem
    if len(problem.states) > 1 or prod(first.grid.shape[1:]) > FEW_REGIMES or not first.level:
        return REACHES[len(problem.states)].step
    if not problem.takes_a_maximum:
        return LINEAR_STEP
    # An exit boundary moves one node in each iteration.
    is_fine = problem.has_zero_volatility[0] and not np.isfinite(first.level.obstacle).any()
    return FIRST_ORDER_STEP if is_fine else REACHES[1].step


class _Moves:
    """Trials with one cut further and further out."""

    def __init__(self, first: Trial, axis: int, side: int, solve: Solve, enough: float) -> None:
        self.trials, self.axis, self.side = [first], axis, side
        self.solve, self.enough = solve, enough
        problem = first.problem
        self.reach, self.step = REACHES[len(problem.states)], _step_for(first)
        self.halvings, self.has_density = 0, True
        self.moves: list[Costs] = []
        """What each changed."""
        for done, folds in pairwise((0, *self.reach.moves)):
            if not (trial := self._next(folds - done)):
                break
            self.moves.append(changes_between(self.trials[-1], trial, self.has_density))
            self.trials.append(trial)
            if folds >= self.reach.least and self._is_done(folds):
                break
        if self.moves and self.moves[-1].get("g", 0) > UNSETTLED and not problem.prices:
            self.has_density = False

    def _widened(self, folds: int) -> Trial:
        last, axis, side = self.trials[-1], self.axis, self.side
        interval, count = last.problem.intervals[axis], round(folds / self.step)
        more = np.arange(1, count + 1) * self.step / 2**self.halvings
        outer, axes = interval.beyond(side, interval.folds_moved(side) + more), list(last.grid.axes)
        axes[axis] = np.union1d(axes[axis], outer)
        return self.solve(last.problem.with_cut(axis, side, outer[-1]), Grid(tuple(axes)), last)

    def _steepness(self, trial: Trial, count: int) -> float:
        """Of v and the moments on the last nodes, over what their steps can follow."""
        found = 0.0
        for sizes in _sizes(trial, self.axis, self.side):
            logs = np.log(np.maximum.accumulate(sizes) + 1e-300)[-count - 1 :]
            found = max(found, np.median(np.diff(logs)[count // 2 :]) / (STEEPEST * self.step))
            found = max(found, 2.0 * (logs[-1] > np.log(LARGEST)))
        return found

    def _is_flat(self, trial: Trial, count: int) -> bool:
        v = trial.fields["v"].swapaxes(0, self.axis)[:: 2 * self.side - 1][-count - 1 :]
        rises = np.abs(np.diff(v, axis=0)) / (np.abs(v[1:]) + 1e-300)
        drift = trial.problem.process.drift[self.axis]
        is_steered = trial.problem.depends_on_control(drift)
        return is_steered and np.median(rises[count // 2 :]) < FLATTEST * self.step

    def _next(self, folds: int) -> Trial | None:
        """None where the functions overflow, or the controls do not settle."""
        count, failures = round(folds / self.step), 0
        while self.halvings <= MOST_HALVINGS:
            try:
                trial = self._widened(folds)
            except (InputError, SolveError):
                is_needed = not self.moves or max(self.moves[-1].values()) > self.enough
                failures += bool(self.moves)
                if not is_needed or failures > MOST_FAILURES:
                    return None
                self.halvings += 1
                continue
            if (steepness := self._steepness(trial, count)) <= 1:
                return None if self.moves and self._is_flat(trial, count) else trial
            self.halvings += min(int(np.log2(steepness)) + 1, 2)
        return None

    def _is_done(self, folds: int) -> bool:
        """Whether the last move changed little, and less than the one before."""
        problem, level, last = self.trials[-1].problem, self.trials[-1].level, self.moves[-1]
        is_far = folds >= 2 * self.reach.least
        # The mass has gone along with the cut. With controls each move is dear, and v must tell.
        may_give_up = is_far or (problem.controls and last["v"] <= self.enough)
        if last.get("g", 0) > 1 and may_give_up and not problem.prices:
            self.has_density = False
            last = changes_between(self.trials[-2], self.trials[-1], False)
        # A tail that seems to diverge may yet turn.
        if self.has_density and level and level.infinite and not is_far:
            return False
        before = self.moves[-2] if len(self.moves) > 1 else last
        return all(x <= min(self.enough, max(before.get(k, 0), ROUNDING)) for k, x in last.items())

    def require_settled(self) -> None:
        changes = [x["v"] for x in self.moves] or [np.inf]
        is_growing = len(changes) > 2 and changes[-1] > max(changes[-2], STILL_GROWING)
        if changes[-1] > UNSETTLED or is_growing:
            interval = self.trials[-1].problem.intervals[self.axis]
            cause = f"it still changes by {changes[-1]:.2g} of its size"
            raise NotConverged(
                f"v does not settle as the infinite range is cut further out: at {interval.name} = "
                f"{interval.box[self.side]:.2g} {cause if self.moves else 'it can go no further'}. "
                "It may be infinite, if the payoff outgrows the discount."
            )

    def choices(self) -> list[tuple[Trial, Costs]]:
        """From the first cut to the one that is far enough, each with its cost."""
        self.require_settled()
        *nearer, farthest = self.trials
        costs = [changes_between(x, farthest, self.has_density) for x in nearer]
        allowed = {name: max(self.enough, AS_GOOD * x) for name, x in costs[-1].items()}
        # While the changes fall fast, each further move is worth having.
        before = costs[-2] if len(costs) > 1 else {}
        if any(
            self.enough < x < before.get(name, np.inf) / AS_GOOD for name, x in costs[-1].items()
        ):
            return list(zip(self.trials, [*costs, costs[-1]], strict=True))
        count = next(
            k
            for k, own in enumerate(costs, 1)
            if all(x <= allowed.get(name, self.enough) for name, x in own.items())
        )
        return list(zip(nearer[:count], costs, strict=False))


def placed(first: Trial, solve: Solve, enough: float) -> Iterator[tuple[Trial, Costs]]:
    """The cuts that cost no more than `enough`, or least. Then nearer ones that would serve."""
    choices, trial, lost = {}, first, list[str]()
    for axis, side, _ in first.problem.cut_ends:
        moves = _Moves(trial, axis, side, solve, enough)
        choices[axis, side] = moves.choices()
        trial = choices[axis, side][-1][0]
        if not moves.has_density and not lost:
            lost.append(escape(first.problem.states[axis]))
            trial = solve(without_density(trial.problem, lost[0]), trial.grid, trial)
    for most in range(max(map(len, choices.values())), 0, -1):
        problem, costs = trial.problem, Costs()
        for (axis, side), own in choices.items():
            chosen, cost = own[:most][-1]
            problem = problem.with_cut(axis, side, chosen.problem.intervals[axis].box[side])
            costs |= {name: x + costs.get(name, 0) for name, x in cost.items()}
        if lost and trial.level:
            costs = {k: x for k, x in costs.items() if k in (*trial.fields, *trial.level.scalars)}
        if problem.box != trial.problem.box and max(costs.values()) > UNSETTLED:
            return
        yield trial._replace(problem=problem), costs


def without_density(problem: Problem, reason: str | None) -> Problem:
    return replace(problem, process=problem.process._replace(no_density=reason))
