"""Points of the box, each at a date. Time is the last axis."""

from collections.abc import Callable, Sequence

import numpy as np

from ....numerics.clock import Clock
from ....problem.landmarks import End, Landmarks
from ....problem.scan import Feature
from ...core.jets import Jet
from ...core.recipe import lattice
from ...declared.sites import Points
from ..general.grading import Grading
from ..general.space import Space
from .paths import over_dates

DATES = 192
"""In one draw of points."""


class Timing(Grading):
    def __init__(self, clock: Clock) -> None:
        length = clock.length
        ends = End(0.0, 1, False, False, 0, 0, length), End(length, -1, False, False, 0, 0, length)
        breaks = [
            Feature(t, 1e-12 * length, "jump" if t in clock.jumps else "kink") for t in clock.pins
        ]
        super().__init__(Landmarks(ends, {"paths": breaks}, [], False), True, (False, False))
        self.table, self.progress = clock.x, clock.progress
        self.is_finite = clock.timeline.has_terminal

    def left(self, t: Jet) -> Jet:
        """It falls from one to zero at the horizon: evenly, or as a response dies out."""
        if self.is_finite:
            return 1 - t / self.span
        return 1 - (t * (100 / self.span) + 1).log() / float(np.log(101))

    def value_inputs(self, x: Jet) -> list[Jet]:
        found = [*super().value_inputs(x), self.left(x) * 3 - 1.5]
        if self.is_finite:
            return [*found, (self.left(x) + 1e-6) ** 0.5 * 2 - 1]
        return [*found, *((x * (-rate / self.span)).exp() for rate in (20, 200))]


class TimeSpace(Space):
    def __init__(
        self,
        space: Space,
        timing: Timing,
        moving: Callable[[np.ndarray], dict[str, np.ndarray]],
        more_inputs: Callable[["TimeSpace", Points, list[Jet]], Sequence[Jet]],
    ) -> None:
        """`moving` gives the parameters that move at some dates. `more_inputs` sees the states'."""
        vars(self).update(vars(space))
        self.timing, self.moving, self.more_inputs = timing, moving, more_inputs
        self.model = over_dates(space.model, moving(np.zeros(1)))
        self.gradings, self.still = [*space.gradings, timing], [*space.still, True]
        self.directions = [(self.count,), *space.directions]

    def states_at(self, points: Points) -> dict[str, np.ndarray]:
        found, values, scope = super().states_at(points), self.moving(points[-1]), self.model.scope
        for k, (state, own) in enumerate(self.model.regimes.items()):
            roles = [f"states['{state}'].values[{j}]" for j in range(own.size)]
            if any(scope.uses(role) & values.keys() for role in roles):
                levels = np.sort([scope.evaluate(role, values) for role in roles], axis=0)
                found[state] = levels[[each[k] for each in self.regimes]].ravel()
        return found | {name: np.tile(x, len(self.regimes)) for name, x in values.items()}

    def _dates(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """They spread evenly over any run of the points."""
        shares = (np.arange(count) * (2**0.5 - 1) + rng.random()) % 1
        return self.timing.place((np.floor(shares * DATES) + rng.random()) / DATES)

    def draw(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        points = super().draw(count, rng)
        return [*points, self._dates(points[0].size, rng)]

    def wall(self, axis: int, side: int, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        along, dates = lattice(count, rng)[::-1]
        found = [*(x.place(along) for x in self.gradings[:-1]), self.timing.place(dates)]
        if self.count > 1:
            found[-1] = self._dates(count, rng)
        found[axis] = np.full(count, self.gradings[axis].marks.ends[side].at)
        return found

    def inputs(self, points: Points) -> list[Jet]:
        """Those of the states, then those of time, and last the ones that the value adds."""
        own, t = super().inputs(points), self.coordinate(self.count, points)
        return [*own, *self.timing.value_inputs(t), *self.more_inputs(self, points, own)]
