"""Which way, and how far, each of a system's first derivatives leans."""

from collections.abc import Callable, Mapping

import numpy as np

from ...problem import Linear
from ...problem.system import ends
from ...problem.system.equations import Equations
from .differences import Differences

Found = Mapping[str, Linear]


class Upwinding:
    """Its arrays have a layer for each unknown and each axis."""

    def __init__(self, equations: Equations, differences: Differences) -> None:
        self.equations, self.differences = equations, differences
        self.shape = (len(equations.unknowns), equations.count, *differences.shape)

    def _operators(self, found: Found) -> dict[tuple[int, int], ends.Operator]:
        """An unknown whose equation holds no derivative of it is differenced as another is."""
        equations, unknowns = self.equations, self.equations.unknowns
        own = {x: ends.operator_of(equations, x, found, self.differences.shape) for x in unknowns}
        return {
            (k, axis): own[next((x for x in (name, *unknowns) if equations.order(x, axis)), name)]
            for k, name in enumerate(unknowns)
            for axis in range(equations.count)
        }

    def _drifts(self, found: Found) -> np.ndarray:
        """What an unknown's own equation shows: a price of risk can turn the declared drift."""
        drifts = np.zeros(self.shape)
        for (k, axis), operator in self._operators(found).items():
            declared = self.equations.drifts.get(axis)
            if declared and not self.equations.order(self.equations.unknowns[k], axis):
                drifts[k, axis] = found[declared.label].value
            else:
                drifts[k, axis] = operator.drifts[axis]
        return np.nan_to_num(drifts, posinf=0, neginf=0)

    def leans(self, found: Found, leaning: Callable[[np.ndarray], Found] | None) -> np.ndarray:
        """From -1 to 1. `leaning` gives the equations under other leans.

        With it, each takes the side whose own difference gives a drift toward it. Where neither
        does, it takes the blend of the two at which the drift vanishes.
        """
        amounts, lines = np.zeros(self.shape), self.differences.lines
        for (k, axis), operator in self._operators(found).items():
            steps = np.ix_(*(x.steps for x in lines))[axis]
            peclet = abs(operator.drifts[axis]) * steps / abs(operator.diffusions[axis])
            amounts[k, axis] = lines[axis].lean(
                np.nan_to_num(peclet, nan=1e9).clip(1e-3, 1e9), axis
            )
        if leaning is None or not amounts.any():
            return amounts * np.sign(self._drifts(found))
        behind, ahead = (self._drifts(leaning(np.full(self.shape, x))) for x in (-1.0, 1.0))
        stands, both = (behind > 0) & (ahead < 0), behind + ahead
        return amounts * np.where(stands, both / (behind - ahead), np.sign(both))
