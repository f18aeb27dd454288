"""A `Transition` on grids and dates that halve their steps, each solve started from the last."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from ....models.declared.hamiltonian import Hamiltonian
from ....models.declared.transition.clock import BESIDE
from ...core.solver import Shape
from ..level import Level
from ..policy import require_rules
from .clearing import cleared
from .history import History, extrapolated, history_of
from .jacobian import Outlook
from .setting import Setting
from .stepping import Course, Path

CLEARING = {1: 1e-4, 2: 3e-4, 3: 1e-3}
"""As a share of each price's response, by the number of states."""
PILOT_STEPS, PILOT_CLEARING, MOST_PILOTS = 16, 3e-3, 3
STRIDE = 0.4
"""A pilot whose step spans more than this share of a response is followed by another."""


class Rung(NamedTuple):
    course: Course
    path: Path
    steady: dict[str, Level]
    left_open: np.ndarray
    """How far each quote may be from clearing."""

    def history(self) -> History:
        steady = {end: level.scalars for end, level in self.steady.items()}
        return history_of(self.course, self.path, steady)


class Ladder:
    def __init__(self, setting: Setting, cells: Shape) -> None:
        """`cells` are those of the coarsest grid."""
        self.setting, self.cells, self.model = setting, cells, setting.model
        self.outlook: Outlook | None = None
        self.trail: list[tuple[np.ndarray, np.ndarray]] = []
        """The dates of the solves so far, and the quotes' distances from their usual values."""
        nodes, clock = setting.nodes(cells, 0), setting.clock
        course, steady = setting.course(nodes, clock.dates(clock.share_out(PILOT_STEPS)))
        for _ in range(MOST_PILOTS):
            self.pilot = self._solved(course, steady, PILOT_CLEARING)
            if self._follow_in_time() < STRIDE:
                break
            course = replace(course, dates=clock.dates(clock.share_out(PILOT_STEPS)))
        self.trail = self.trail[-1:]
        if (step := self.pilot.path.steps[0]).controls:
            scheme = self.pilot.course.scheme(step.model)
            require_rules(scheme, Hamiltonian(step.model), step.v, step.guess(step.v).controls)
        setting.follow(self.pilot.course, self.pilot.path)

    def _follow_in_time(self) -> float:
        """Move the dates, and return the largest share of a response that a step has spanned."""
        spells, clock = self.pilot.history().spells, self.setting.clock
        if not (names := [x for x in self.model.outline.responses if x in spells[0].series]):
            return 0.0
        dates = [
            [clock.after(x.dates[0]), *x.dates[1:-1], x.dates[-1] * (1 - BESIDE)] for x in spells
        ]
        logs = dict(zip(self.model.prices, self.setting.quotes.in_logs, strict=True))
        series = [
            np.array([np.exp(x.series[k]) if logs.get(k) else x.series[k] for k in names])
            for x in spells
        ]
        clock.follow(np.concatenate(dates), whole := np.hstack(series))
        ranges = np.ptp(whole, axis=1) + 1e-4 * np.abs(whole).max(axis=1) + 1e-6
        return max((np.abs(np.diff(x)).max(axis=1) / ranges).max() for x in series)

    def _usual(self, steady: dict[str, Level]) -> np.ndarray:
        known = self.setting.usual_prices | (steady["after"].prices if "after" in steady else {})
        return self.setting.quotes.of(known)

    def _guess(self, dates: np.ndarray) -> np.ndarray:
        """After the pilot, each solve moves half as far as the one before."""
        moves = [make_interp_spline(known, x, 1)(dates[1:]) for known, x in self.trail[-2:]]
        if self.setting.clock.jumps:
            moves = [x[np.searchsorted(known, dates[1:])] for known, x in self.trail[-2:]]
        if len(self.trail) > 2 and self.trail[-1][0].size == 2 * self.trail[-2][0].size:
            return 1.5 * moves[1] - 0.5 * moves[0]
        return moves[-1] if moves else np.zeros((dates.size - 1, len(self.model.prices)))

    def _solved(self, course: Course, steady: dict[str, Level], tolerance: float) -> Rung:
        if not self.model.prices:
            none = np.zeros((course.dates.size - 1, 0))
            return Rung(course, course.path(none), steady, none)
        usual = self._usual(steady)
        path = course.path(usual + self._guess(course.dates))
        if self.outlook is None:
            masses = steady["after"].masses if "after" in steady else None
            self.outlook = (
                Outlook.along(course, path)
                if masses is None
                else Outlook.at_rest(course, usual, path.steps[-1], masses)
            )
        path, self.outlook, left_open = cleared(course, path, self.outlook, tolerance)
        self.trail.append((course.dates[1:], path.quotes - usual))
        return Rung(course, path, steady, left_open)

    def rungs(self, steps: int, least: int) -> Iterator[Rung]:
        """From so many steps in time. The first rungs, up to `least` halvings, clear less well."""
        counts, setting = self.setting.clock.share_out(steps), self.setting
        for halvings in range(99):
            nodes, dates = (
                setting.nodes(self.cells, halvings),
                setting.clock.dates(counts << halvings),
            )
            tolerance = CLEARING[len(self.cells)] * 2 ** max(least - halvings, 0)
            yield self._solved(*setting.course(nodes, dates), min(tolerance, PILOT_CLEARING))

    def prolonged(self, rung: Rung) -> Rung:
        """The same problem with three times the horizon."""
        course, quotes = rung.course, rung.path.quotes
        lengths = np.cumsum(course.lengths[-1] * 1.3 ** np.arange(60))
        more = course.dates[-1] + lengths[: np.searchsorted(lengths, 2 * course.dates[-1]) + 1]
        longer = replace(course, dates=np.append(course.dates, more))
        path = longer.path(np.vstack([quotes, np.tile(self._usual(rung.steady), (more.size, 1))]))
        assert self.outlook
        path, _, left_open = cleared(longer, path, self.outlook, CLEARING[len(self.cells)])
        return Rung(longer, path, rung.steady, left_open)


class Extrapolation:
    """Takes out the errors of first order and then, unless they are rough, those of second."""

    def __init__(self, is_rough: bool) -> None:
        self.is_rough = is_rough
        self.plain: History | None = None
        self.once: History | None = None

    def __call__(self, fine: History) -> History:
        coarse, before, self.plain = self.plain, self.once, fine
        if coarse is None:
            return fine
        self.once = extrapolated(coarse, fine, 1)
        return extrapolated(before, self.once, 2) if before and not self.is_rough else self.once
