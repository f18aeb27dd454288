"""The rows that train v.

The controls follow v. They maximise, so holding them fixed gives the rows' exact Jacobian. The HJB
has other solutions than the value, so training first fits the value of a feasible policy, and goes
on from there by steps of finite length in time.
"""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....models import Value
from ...core.jets import Jet
from ...core.network import Tape, Weights
from ...core.recipe import thin_out, to_numpy
from ...core.residuals import Residuals, Rows
from ...declared import levels
from . import choices
from .space import Place
from .value import GeneralValue, Reading

IN_A_RIDGE = {False: 0.02, True: 0.3}
"""The weight of rows in a ridge's layer, by whether v has a level yet. Nothing outside the layer
depends on them, and at full weight they would keep v from jumping across it."""
END_WEIGHT, SLOPE_WEIGHT = 0.1, 1e-3
BRAKE, MOST_BRAKE = 100.0, 3.0
"""The inverse of the step in time, over the discount: for each unit of residual, and at most."""


class Block(NamedTuple):
    place: Place
    rows: Callable[[Jet, Jet], Tensor]
    """From v and the network's own output there; shaped (regimes, points)."""


class Hjb:
    def __init__(self, value: GeneralValue) -> None:
        self.value, self.space, self.model, self.tensor = (
            value,
            value.space,
            value.model,
            value.tensor,
        )

    def _together(self, blocks: list[Block]) -> Callable[[Weights, Tape], list[Tensor]]:
        """The rows of several blocks from one call of the network."""
        columns = zip(*(block.place.inputs for block in blocks), strict=True)
        inputs = [x[0].unstack(torch.cat([jet.stacked() for jet in x], -1)) for x in columns]
        ends = list(accumulate((block.place.shape[1] for block in blocks), initial=0))

        def rows(weights: Weights, tape: Tape) -> list[Tensor]:
            whole = self.value.outputs(weights, inputs, tape)
            outputs = (whole.at(slice(*pair)) for pair in pairwise(ends))
            return [
                x.rows(self.value.from_outputs(weights, x.place, own), own)
                for x, own in zip(blocks, outputs, strict=True)
            ]

        return rows

    def _now(self, weights: Weights, block: Block) -> Tensor:
        return self._together([block])(weights, None)[0]

    def _hjb(self, weights: Weights, reading: Reading, brake: float) -> Block:
        place, held = reading.place, self.value.operator(reading)

        def gaps(v: Jet, others: Tensor) -> Tensor:
            if not (reading.reach and self.model.controls):
                return held(v, others)
            return self.value.operator(
                reading._replace(motion=choices.inside(place, v, reading.reach))
            )(v, others)

        if not weights["size"]:

            def smooth(v: Jet, _: Jet) -> Tensor:
                lag = brake * (v.value - reading.v.value) / reading.size
                return self.value.or_exit(gaps(v, v.value) + lag, v, reading)

            return Block(place, smooth)
        floor, size = place.exit_value, weights["size"]
        drawn, gains = self.value.level(weights, place).value, gaps(floor, reading.v.value) < 0

        def by_level(v: Jet, level: Jet) -> Tensor:
            return levels.rows(
                level.value, gaps(level * level * size + floor, v.value), drawn, gains
            )

        return Block(place, by_level)

    def _constraint(
        self, weights: Weights, place: Place, axis: int, side: int, reach: float, brake: float
    ) -> list[Block]:
        """The HJB under controls that keep inside, and a slope at which those are the best."""
        if not reach:
            return [self._hjb(weights, self.value.read(weights, place, reach), brake)]
        v, span = self.value.v(weights, place), self.space.gradings[axis].span
        motion, slopes = choices.on_constraint(place, v, reach, axis, side)
        if np.isnan(slopes).all():
            return []
        reading, least = (
            Reading(place, v, motion, self.value.error_scale(weights, place, v, motion), 0.0),
            self.tensor(slopes),
        )
        scale = (1 - 2 * side) / (least.abs() + 0.1 * reading.size / span)
        # Far from the solution, the HJB on the end leads there, and this row would fight it.
        scale, least = scale.nan_to_num() * (brake < 0.1), least.nan_to_num()

        def binding(v: Jet, _: Jet) -> Tensor:
            return ((least - self.space.derivatives(v)[axis,]) * scale).clamp(min=0)

        return [self._hjb(weights, reading, brake), Block(place, binding)]

    def _end(self, weights: Weights, place: Place, axis: int, side: int, reach: float) -> Block:
        """A given value or slope, scaled to the error in v that breaking it would cause."""
        state, outward, span = (
            self.model.continuous[axis],
            2 * side - 1,
            self.space.gradings[axis].span,
        )
        reading, role = self.value.read(weights, place, reach), self.model.end_role(state, side)
        drift, now = outward * reading.motion.drift[axis], to_numpy(reading.v.value)
        diffusion = reading.motion.diffusion.get((axis, axis), 0)
        length = (
            (drift + np.sqrt(drift**2 + 4 * self.value.rate * diffusion)) / (2 * self.value.rate)
        ).clip(0, span)
        if self.model.is_steered(f"volatility['{state}']"):
            # Otherwise taking no risk on the end would be a way to be rid of its condition.
            length = length.clip(min(self.space.gradings[axis].marks.ends[side].length, span) / 3)
        given = self.tensor(place.function(role, v=now))
        if isinstance(self.model.end(state, side), Value):
            scale = self.tensor(length > 1e-12 * span) / (reading.size + given.abs())
            return Block(place, lambda v, _: (v.value - given) * scale)
        gain = self.tensor(self._gain(reading, role))
        scale = outward * self.tensor(length) / reading.size
        if self.value.exits:
            # Where staying loses, the end can pay only within a layer that is thinner still.
            gap = ((self.space.derivatives(reading.v)[axis,] - given) * scale).abs() + 1e-12
            loss = self.value.operator(reading)(reading.v, reading.v.value).clamp(min=0)
            scale = scale * gap / (gap + 2 * loss * self.value.exit_set(weights, reading))

        def rows(v: Jet, _: Jet) -> Tensor:
            gap = self.space.derivatives(v)[axis,] - given - gain * (v.value - reading.v.value)
            return self.value.or_exit(gap * scale, v, reading)

        return Block(place, rows)

    def _ends(
        self,
        weights: Weights,
        rng: np.random.Generator,
        count: int,
        reach: float,
        brake: float = 0.0,
    ) -> dict[str, Block]:
        found: dict[str, Block] = {}
        for state, side in self.model.ends:
            axis = self.model.dimensions.index(state)
            place = Place(self.space, self.space.wall(axis, side, count, rng))
            if self.model.constrains(state, side):
                blocks = self._constraint(weights, place, axis, side, reach, brake)
                found |= zip((f"{state} {side}", f"slope {state} {side}"), blocks, strict=False)
            else:
                found[f"{state} {side}"] = self._end(weights, place, axis, side, reach)
        return found

    def _points(
        self, weights: Weights, rng: np.random.Generator, count: int, reach: float
    ) -> tuple[Place, Tensor]:
        """More points where the residual is large, and the weight that makes up for that."""
        candidates = self.value.read(
            weights, Place(self.space, self.space.draw(3 * count, rng)), reach
        )
        errors = (
            self._now(weights, self._hjb(weights, candidates._replace(reach=0.0), 0.0))
            .abs()
            .amax(0)
        )
        keep, chance = thin_out(to_numpy(errors), 3, rng)
        place = Place(self.space, [x[keep] for x in candidates.place.points])
        return place, self.tensor((3 * count * len(self.space.regimes) * chance[keep]) ** -0.5)

    def problem(
        self, weights: Weights, rng: np.random.Generator, count: int, reach: float | None = None
    ) -> Residuals:
        weights, reach = (
            self.value.with_floor(weights),
            self.space.farthest if reach is None else reach,
        )
        if self.space.count > 1:
            place, scale = self._points(weights, rng, count, reach)
        else:
            place = Place(self.space, self.space.draw(count, rng))
            scale = self.tensor(np.prod(place.shape) ** -0.5)
        reading = self.value.read(weights, place, reach)
        gaps = self.value.residual(reading).abs()
        brake = min(BRAKE * float(gaps.square().mean().sqrt()), MOST_BRAKE) * bool(
            reach and self.model.controls
        )
        brake = max(brake, 2 * self._growth(weights, rng, reach) / self.value.rate - 1.5)
        # A few wild points must not take over.
        scale = scale / (1 + brake + (gaps - 1).clamp(min=0))
        for ridge in self.space.ridges:
            distance = (ridge.at(place.points) / (2 * ridge.blur)) ** 2
            scale = scale * self.tensor(
                (distance + IN_A_RIDGE[bool(weights["size"])]) / (distance + 1)
            )
        ends = self._ends(weights, rng, max(count // 16, 8), reach, brake)
        blocks = self._together([self._hjb(weights, reading, brake), *ends.values()])
        scales = [
            scale,
            *(
                ((SLOPE_WEIGHT if "slope" in k else END_WEIGHT) / x.place.shape[1]) ** 0.5
                for k, x in ends.items()
            ),
        ]

        def rows(trial: Weights, tape: Tape) -> Rows:
            found = torch.cat(list(map(torch.mul, blocks(trial, tape), scales)), 1)
            return Rows({f"regime {k}": x for k, x in enumerate(found)})

        return rows

    def _gain(self, reading: Reading, role: str) -> np.ndarray:
        """The derivative in v of the slope that an end gives."""
        place, now, step = reading.place, to_numpy(reading.v.value), 1e-4 * to_numpy(reading.size)
        return (place.function(role, v=now + step) - place.function(role, v=now - step)) / (
            2 * step
        )

    def _growth(self, weights: Weights, rng: np.random.Generator, reach: float) -> float:
        """How fast a slope that uses v feeds v. Too long a step then gives v the wrong sign."""
        rates = [0.0]
        for state, side in self.model.ends:
            if "v" in self.model.scope.needs[role := self.model.end_role(state, side)]:
                axis = self.model.dimensions.index(state)
                reading = self.value.read(
                    weights, Place(self.space, self.space.wall(axis, side, 20, rng)), reach
                )
                gain, motion = self._gain(reading, role), reading.motion
                rate = gain * motion.drift[axis] + gain**2 * motion.diffusion.get((axis, axis), 0)
                rates.append((rate * ((2 * side - 1) * gain > 0)).max())
        return max(rates)

    def check(
        self, weights: Weights, rng: np.random.Generator, count: int = 20_000
    ) -> dict[str, float]:
        """Mean sizes of the residuals, each as the relative error in v that it could cause."""
        weights = self.value.with_floor(weights)
        reading = self.value.read(weights, Place(self.space, self.space.draw(count, rng)))
        ends = self._ends(weights, rng, count // 20, self.space.farthest).values()
        return {
            "hjb": float(self.value.residual(reading).abs().mean()),
            "boundary": max((float(self._now(weights, x).abs().mean()) for x in ends), default=0.0),
        }
