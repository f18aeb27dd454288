"""A problem on grids and dates that halve their steps, each solve started from the last."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from ...numerics.clock import BESIDE
from ..core.solver import Shape
from ..monotone import walls
from ..monotone.level import Level
from ..monotone.policy import require_rules
from .clearing import cleared
from .history import History, history_of
from .jacobian import LinearizedPath
from .plans import least_steps
from .setting import Setting
from .stepping import Mesh, Path

CLEARING = {1: 1e-4, 2: 3e-4, 3: 1e-3}
"""As a share of each price's response, by the number of states."""
PILOT_STEPS, PILOT_CLEARING, MOST_PILOTS = 16, 3e-3, 3
"""A pilot need only show the shape of the responses."""
GROWTH = 1.3
"""Of each step beyond the horizon over the one before."""
STRIDE = 0.4
"""A pilot whose step spans more than this share of a response is followed by another."""
STRIDE_OF_V = 0.2
"""The dates follow the size of v too, if one step changes it by this share."""


class Solved(NamedTuple):
    mesh: Mesh
    path: Path
    steady: dict[str, Level]
    left_open: np.ndarray
    """How far each quote may be from clearing."""

    def history(self) -> History:
        steady = {end: level.scalars for end, level in self.steady.items()}
        return history_of(self.mesh, self.path, steady)


class Grids:
    def __init__(self, setting: Setting, cells: Shape) -> None:
        """`cells` are those of the coarsest grid."""
        self.setting, self.cells, self.problem = setting, cells, setting.problem
        self.linearized: LinearizedPath | None = None
        self.trail: list[tuple[np.ndarray, np.ndarray]] = []
        """The dates of the solves so far, and the quotes' distances from their usual values."""
        nodes, clock = setting.nodes(cells, 0), setting.clock
        steps = max(PILOT_STEPS, least_steps(self.problem))
        mesh, steady = setting.mesh(nodes, clock.dates(clock.steps(steps)))
        for _ in range(MOST_PILOTS):
            self.pilot = self._solved(mesh, steady, PILOT_CLEARING)
            if self._follow_in_time() < STRIDE:
                break
            mesh = replace(mesh, dates=clock.dates(clock.steps(steps)))
        self.trail = self.trail[-1:]
        if (step := self.pilot.path.steps[0]).controls:
            require_rules(self.pilot.mesh.scheme(step.problem), step.v, step.controls)
        setting.follow(self.pilot.mesh, self.pilot.path)

    def _follow_in_time(self) -> float:
        """Move the dates, and return the largest share of a response that a step has spanned."""
        periods, clock = self.pilot.history().periods, self.setting.clock
        names = [x for x in self.problem.outline.responses if x in periods[0].series]
        dates = [
            [clock.after(x.dates[0]), *x.dates[1:-1], x.dates[-1] * (1 - BESIDE)] for x in periods
        ]
        logs = dict(zip(self.problem.prices, self.setting.quotes.in_logs, strict=True))
        rows = [
            [np.exp(x.series[k]) if logs.get(k) else x.series[k] for k in names] for x in periods
        ]
        # Toward a last date, v itself may move faster than any response.
        cells = walls.on_focus(self.problem, self.pilot.mesh.nodes.grid)
        sizes = [np.tensordot(cells, x.fields["v"] ** 2, cells.ndim) ** 0.5 for x in periods]
        stride = max(np.abs(np.diff(x)).max() for x in sizes) / (max(map(np.max, sizes)) or 1)
        if self.setting.last_value and stride > STRIDE_OF_V:
            rows = [[*own, size] for own, size in zip(rows, sizes, strict=True)]
        if not rows[0]:
            return 0.0
        series = list(map(np.array, rows))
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
        return moves[-1] if moves else np.zeros((dates.size - 1, len(self.problem.prices)))

    def _solved(self, mesh: Mesh, steady: dict[str, Level], tolerance: float) -> Solved:
        if not self.problem.prices:
            none = np.zeros((mesh.dates.size - 1, 0))
            return Solved(mesh, mesh.path(none), steady, none)
        usual = self._usual(steady)
        path = mesh.path(usual + self._guess(mesh.dates))
        if self.linearized is None:
            masses = steady["after"].masses if "after" in steady else None
            self.linearized = (
                LinearizedPath.along(mesh, path)
                if masses is None
                else LinearizedPath.at_rest(mesh, usual, path.steps[-1], masses)
            )
        path, self.linearized, left_open = cleared(mesh, path, self.linearized, tolerance)
        self.trail.append((mesh.dates[1:], path.quotes - usual))
        return Solved(mesh, path, steady, left_open)

    def solutions(self, steps: int, least: int) -> Iterator[Solved]:
        """From so many steps in time. The first grids, up to `least` halvings, clear less well."""
        counts, setting = self.setting.clock.steps(steps), self.setting
        for halvings in range(99):
            nodes = setting.nodes(self.cells, halvings)
            dates = setting.clock.dates(counts << halvings)
            tolerance = CLEARING[len(self.cells)] * 2 ** max(least - halvings, 0)
            yield self._solved(*setting.mesh(nodes, dates), min(tolerance, PILOT_CLEARING))

    def prolonged(self, solved: Solved) -> Solved:
        """The same problem with three times the horizon."""
        mesh, quotes = solved.mesh, solved.path.quotes
        lengths = np.cumsum(mesh.lengths[-1] * GROWTH ** np.arange(60))
        more = mesh.dates[-1] + lengths[: np.searchsorted(lengths, 2 * mesh.dates[-1]) + 1]
        longer = replace(mesh, dates=np.append(mesh.dates, more))
        path = longer.path(np.vstack([quotes, np.tile(self._usual(solved.steady), (more.size, 1))]))
        assert self.linearized
        path, _, left_open = cleared(longer, path, self.linearized, CLEARING[len(self.cells)])
        return Solved(longer, path, solved.steady, left_open)
