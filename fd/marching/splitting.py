"""What the agents do if only one price, or one parameter, follows its path.

Each in turn moves by a small share of its true distance from the first steady state, and the
others stay there. No condition is cleared. The change over that share is the column of the
sequence-space Jacobian times the path (Kaplan, Moll and Violante, 2018).
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...data.answers import agents
from ...numerics import refinement
from ...problem import Problem
from ...problem.prices import Quotes
from ..monotone.level import solve_on
from .history import History, extrapolated, history_of
from .plans import LEAST_HALVINGS, plan_of
from .setting import Setting
from .stepping import Mesh

SHARE = 1e-2
"""Of each path. What is of second order in the whole response is this much smaller."""
MORE_STEPS = 2
"""Than a transition has on each grid, since a result is read between the dates."""

Cause = Callable[[np.ndarray], np.ndarray]
"""A price or a parameter at some dates."""


class Splitting:
    def __init__(
        self,
        problem: Problem,
        free: Problem,
        usual: Mapping[str, float],
        causes: Mapping[str, Cause],
    ) -> None:
        """`free` is the problem with the causes as symbols, and `usual` has their first values."""
        self.setting, self.plan = Setting(problem, None), plan_of(problem, None, None)
        self.usual, self.causes, known = usual, causes, self.setting.problem
        fields = {name: x for name, x in free.fields.items() if not x.search}
        equations = tuple(x for x in free.equations if x.field)
        own = replace(free, fields=fields, equations=equations, intervals=known.intervals)
        self.problem = own.with_prices(usual).with_pieces(known.process.pieces).at(usual)

    def _histories(self, halvings: int) -> dict[str | None, History]:
        """With nothing moved, and with each cause."""
        setting, problem, found = self.setting, self.problem, {}
        nodes, clock = setting.nodes(self.plan.cells, halvings), setting.clock
        dates = clock.dates(clock.steps(MORE_STEPS * self.plan.steps) << halvings)
        quotes, near = Quotes(problem, is_signed=True), None
        mesh = Mesh(problem, setting.marks, clock, quotes, nodes, dates, None, None, {})  # type: ignore[arg-type]
        steady = solve_on(replace(problem, time=None), setting.marks, mesh.nodes_for(problem))
        read = np.array([mesh.date_of(n) for n in range(dates.size - 1)])
        for name in (None, *self.causes):
            moved = np.tile(quotes.of(self.usual), (read.size, 1))
            if name:
                moved[:, quotes.names.index(name)] += SHARE * (
                    self.causes[name](read) - self.usual[name]
                )
            last = replace(problem, time=None).at(quotes.prices(moved[-1]))
            end = solve_on(last, setting.marks, mesh.nodes_for(last), steady)
            own = replace(mesh, first_masses=steady.masses, last=end.guess())
            path = own.path(moved, near)
            near, found[name] = near or path, history_of(own, path, {})
        return found

    def _series(self, history: History, name: str, dates: np.ndarray) -> np.ndarray:
        clock, known, values = self.setting.clock, [], []
        for period in history.periods:
            own = period.dates.copy()
            own[0] = clock.after(own[0]) if own[0] else 0.0
            own[-1] = clock.sides(own[-1])[0] if own[-1] < clock.length else own[-1]
            for k, t in enumerate(own):
                scalars = {key: x[k] for key, x in period.series.items()}
                at = self.problem.at({key: scalars[key] for key in self.usual})
                known.append(t)
                values.append(agents.completed(at, scalars).get(name, np.nan))
        return np.interp(dates, known, values)

    @cached_property
    def _rows(self) -> list[dict[str | None, History]]:
        """Extrapolated, on the last three grids."""

        def combine(coarse: dict, fine: dict, order: int) -> dict:
            return {key: extrapolated(coarse[key], x, order) for key, x in fine.items()}

        levels = ((self._histories(k), [1, 2]) for k in range(LEAST_HALVINGS + 1))
        return list(refinement.extrapolated(levels, combine))[1:]

    def parts(self, name: str, dates: np.ndarray) -> list[dict[str, np.ndarray]]:
        """Each cause's part in the response of one series, on each of those grids."""
        found = []
        for row in self._rows:
            usual, *moved = (self._series(x, name, dates) for x in row.values())
            found.append(
                {key: (x - usual) / SHARE for key, x in zip(self.causes, moved, strict=True)}
            )
        return found
