"""A model's functions along one state, and the lengths over which its solutions can change.

Any other state is held in the middle of its range.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from ....models import Diffusion, Value
from ....problem.landmarks import End, Landmarks, along
from ....problem.scan import sample_points

MOST_FEATURES = 20
Anchor = tuple[float, float]
"""A place, and the distance over which things change beside it."""


class Process:
    def __init__(self, model: Diffusion, state: str, marks: Landmarks) -> None:
        self.model, self.state, self.marks = model, state, marks
        self.motion = f"drift['{self.state}']", f"volatility['{self.state}']"
        self.stops = [isinstance(model.end(self.state, side), Value) for side in (0, 1)]
        self.samples = sample_points(*model.box[self.state], 4096)

    def __call__(self, role: str, x: ArrayLike) -> np.ndarray:
        function = partial(self.model.evaluate, role)
        return along(function, self.model.focus_box, self.state, None, np.asarray(x, float))

    def drift(self, x: ArrayLike) -> np.ndarray:
        return self(self.motion[0], x)

    def diffusion(self, x: ArrayLike) -> np.ndarray:
        """Half the variance."""
        return self(self.motion[1], x) ** 2 / 2

    def given(self, side: int) -> float:
        """The value or the slope at an end."""
        return float(self(self.model.end_role(self.state, side), [self.marks.ends[side].at])[0])

    def absorbs(self, side: int) -> bool:
        return self.stops[side] and self.marks.ends[side].reachable

    def diffuses(self) -> bool:
        """Whether the volatility stays clear of zero inside the range."""
        values = self(self.motion[1], self.samples)
        kinks = [each.at for each in self.marks.breaks(self.motion[1])]
        dips = (
            np.abs(self(self.motion[1], kinks)) < 1e-6 * np.median(np.abs(values)) if kinks else []
        )
        return bool(((values > 0).all() or (values < 0).all()) and not any(dips))

    def rates(self, x: ArrayLike, discount: ArrayLike | None = None) -> np.ndarray:
        """How fast a disturbance at x fades toward the lower end, and toward the upper."""
        drift, diffusion = self.drift(x), self.diffusion(x) + 1e-300
        discount = np.asarray(self.model.discount_rate if discount is None else discount)
        pull = (np.abs(drift) + np.sqrt(drift**2 + 4 * discount * diffusion)) / 2
        slow, fast = discount / pull, pull / diffusion
        return np.where(drift > 0, [slow, fast], [fast, slow])

    def layer(self, x: ArrayLike) -> np.ndarray:
        """The thickness of a boundary layer at x."""
        return np.minimum(1 / self.rates(x).max(axis=0), self.marks.span)

    def reach(self, x: ArrayLike) -> np.ndarray:
        """How far the process goes before the future is discounted away."""
        return np.minimum(1 / self.rates(x).min(axis=0), self.marks.span)

    def inset(self, side: int, share: float) -> float:
        """A point this share of its length inside a degenerate end."""
        end = self.marks.ends[side]
        if end.degenerate and self.absorbs(side):
            share = min(share, 1e-8 ** (1 / max(1 - end.push, 0.1)))
        return end.at + end.inward * end.degenerate * max(share * end.length, 10 * end.closest)

    def _is_smooth_at(self, end: End) -> bool:
        """Whether the payoff and the drift leave an end like whole powers of the distance."""
        x = end.at + end.inward * end.length * np.array([0, 1e-4, 2e-4])
        for f in (self("payoff", x), self.drift(x)):
            first, second = np.abs(f[1:] - f[0])
            if first > 1e-9 * abs(f[0]) and 0.05 < np.log2(second / first) % 1 < 0.95:
                return False
        return True

    def _end_anchor(self, end: End, wall: float) -> Anchor:
        if wall != end.at:
            return end.at, 0.0
        if end.degenerate:
            return end.at, end.length * (1 / 30 if self._is_smooth_at(end) else 1e-6)
        return end.at, min(end.length, float(self.layer([end.at])[0]))

    def _turns(self) -> list[Anchor]:
        """Where the drift changes sign, and how widely the process strays from there."""
        drift, x = self.drift(self.samples), self.samples
        k = np.flatnonzero(np.diff(drift > 0))[:MOST_FEATURES]
        slopes = (drift[k + 1] - drift[k]) / (x[k + 1] - x[k])
        places = x[k] - drift[k] / slopes
        widths = 2 * np.sqrt(self.diffusion(places) / (np.abs(slopes) + self.model.discount_rate))
        return list(zip(places, np.maximum(widths, self.layer(x[k]) / 10), strict=True))

    def _before(self, x: float) -> np.ndarray:
        return self.samples[(np.searchsorted(self.samples, [x]) - 2).clip(0)]

    @property
    def wells(self) -> list[Anchor]:
        """The places inside the range that the drift points to from both sides."""
        return [(x, width) for x, width in self._turns() if self.drift(self._before(x)) > 0]

    @cached_property
    def rests(self) -> list[Anchor]:
        """The places that the drift holds the process near, walls included."""
        return self.wells + [
            self._end_anchor(end, end.at)
            for end, stops in zip(self.marks.ends, self.stops, strict=True)
            if not (stops or end.degenerate) and end.inward * self.drift([end.at]) < 0
        ]

    def anchors(self, source: str, walls: Sequence[float]) -> tuple[list[Anchor], list[float]]:
        """The anchors of an equation with this source term, and the places that must be cuts."""
        roles = [*self.motion, *{source} & self.marks.features.keys()]
        features = sorted(self.marks.of(*roles), key=lambda x: x.kind == "kink")[:MOST_FEATURES]
        anchors = [
            (
                each.at,
                min(float(self.layer([each.at])[0]), each.width if each.kind == "bump" else np.inf),
            )
            for each in features
        ]
        cuts = [each.at for each in features]
        turns = [
            (at, width)
            for at, width in self._turns()
            if all(abs(at - other) > 2 * width for other in (*walls, *cuts))
        ]
        ends = list(map(self._end_anchor, self.marks.ends, walls))
        return [*anchors, *turns, *ends], cuts

    def derivatives(self, role: str, x: np.ndarray, side: ArrayLike = 0) -> np.ndarray:
        """A function and two derivatives, by differences that cross none of its breaks.

        On a break, `side` says whether the limit from below (-1) or above (1) is meant.
        """
        breaks, (low, high) = self.marks.breaks(role), self.marks.ends
        starts = np.array([low.at, *(each.at + each.width for each in breaks)])
        ends = np.array([*(each.at - each.width for each in breaks), high.at])
        margins = (starts[1:], ends[:-1])
        k = np.where(np.asarray(side) < 0, *(np.searchsorted(each, x) for each in margins))
        scale = np.minimum(ends[k] - starts[k], self.marks.span)
        bumps = [(each.at, each.width) for each in self.marks.of(role) if each.kind == "bump"]
        for at, width in (*bumps, *((e.at, e.length * (not e.degenerate)) for e in (low, high))):
            scale = np.minimum(
                scale, np.abs(x - at) + max(width, 1e-8 * abs(at), 1e-12 * low.length)
            )
        step = 3e-4 * scale
        centre = x.clip(starts[k] + 1.01 * step, ends[k] - 1.01 * step)
        step = (centre + step) - centre
        below, middle, above = (self(role, centre + j * step) for j in (-1, 0, 1))
        slope, bend = (above - below) / (2 * step), (above - 2 * middle + below) / step**2
        value = self(role, x.clip(starts[k], ends[k]))
        return np.array([value, slope + (x - centre) * bend, bend])
