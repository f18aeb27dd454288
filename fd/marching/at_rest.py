"""The equations of a path, linearised at the last steady state."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...problem.prices import Quotes, slopes_of_gaps, totals_read
from ..monotone.scheme import Nodes
from .jacobian import inflow_by_prices
from .setting import Setting
from .tangents import tangent


class AtRest:
    """Derivatives are in the levels of the `causes`: the prices, and then any parameters."""

    def __init__(
        self,
        setting: Setting,
        nodes: Nodes,
        parameters: Iterable[str] = (),
        totals: Sequence[str] = (),
    ) -> None:
        """It takes in these `totals`, after those that the conditions read."""
        horizon, problem = setting.clock.length, setting.problem.with_prices(parameters)
        mesh, steady = setting.mesh(nodes, horizon * np.array([1.0, 2.0]))
        self.mesh = mesh = replace(mesh, problem=problem, quotes=Quotes(problem, is_signed=True))
        self.level, self.causes, read = steady["after"], list(problem.prices), totals_read(problem)
        self.totals = list(dict.fromkeys([*read, *(x for x in totals if x in self.level.scalars)]))
        quotes = mesh.quotes.of(problem.at_date(horizon, self.level.prices).values)
        (self.step,) = mesh.backward(quotes[None], None, False)
        found = tangent(mesh, horizon, quotes, self.step, self.level.masses, self.totals, False)
        inflow, slopes = (
            inflow_by_prices(found, mesh, nodes, horizon, quotes),
            mesh.quotes.slopes(quotes),
        )
        self.tangent = found._replace(
            gain_by_prices=found.gain_by_prices / slopes,
            inflow_by_prices=inflow / slopes,
            totals_by_prices=found.totals_by_prices / slopes,
        )
        """Its inflow has that of the entrants."""
        self.gaps = slopes_of_gaps(self.step.problem, self.level.scalars)
        self.looks_back = [problem.fields[name].is_predetermined for name in self.causes]
