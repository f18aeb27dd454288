"""v in every regime, and the rows that train it.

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
from ...core.network import Network, Tape, Weights
from ...core.recipe import thin_out, to_numpy
from ...core.residuals import Residuals, Rows, mean_square_rows
from .. import levels
from . import choices
from .space import Motion, Place, Space

WILD_BESIDE_A_RIDGE = 0.03
END_WEIGHT, SLOPE_WEIGHT = 0.1, 1e-3
BRAKE, MOST_BRAKE = 100.0, 3.0
"""The inverse of the step in time, over the discount and the relative residual."""


class Block(NamedTuple):
    place: Place
    rows: Callable[[Jet, Jet], Tensor]
    """From v and the network's own output there; shaped (regimes, points)."""


class Reading(NamedTuple):
    """The network at a place, as it was when the points were drawn."""

    place: Place
    v: Jet
    motion: Motion
    size: Tensor
    """What an error in v is relative to."""
    reach: float
    """Of the controls, which follow v. If it is zero, they are held."""


class GeneralValue:
    def __init__(self, space: Space) -> None:
        self.space, self.model, self.tensor = space, space.model, space.tensor
        self.survey, size = (
            Place(space, space.draw(1000, np.random.default_rng(0))),
            space.recipe.size,
        )
        self.network, self.level_network = (
            Network(name, len(self.survey.inputs), len(space.regimes), size.depth, size.width)
            for name in ("value", "level")
        )
        self.exits = self.model.exit_value is not None
        self.has_level = self.exits and not any(
            x.marks.breaks("exit_value") or "exit_value" in x.marks.oblique for x in space.gradings
        )
        self.farthest = space.farthest
        motion = choices.feasible(self.survey)
        mixing = sum(np.abs(x) / g.span for x, g in zip(motion.drift, space.gradings, strict=True))
        mixing += sum(
            8 * x / space.gradings[k].span ** 2 for (k, j), x in motion.diffusion.items() if k == j
        )
        self.rate = float(np.abs(motion.discount + motion.death).mean() or np.mean(mixing) or 1.0)
        sizes = [motion.payoff / self.rate, *self._given()]
        self.first_scale = max(float(np.abs(x).mean()) for x in sizes) or 1.0

    def _given(self) -> list[np.ndarray]:
        """The sizes of v that the exit value and the ends call for."""
        found = [self.survey.function("exit_value")] if self.exits else []
        for state, side in self.model.ends:
            axis = self.model.dimensions.index(state)
            place = Place(self.space, self.space.wall(axis, side, 20, np.random.default_rng(0)))
            given = place.function(self.model.end_role(state, side), v=np.zeros(place.shape))
            stops = isinstance(self.model.end(state, side), Value)
            found.append(given * (1 if stops else self.space.gradings[axis].span))
        return found

    @staticmethod
    def _stacked(jets: list[Jet]) -> Jet:
        return jets[0].unstack(torch.stack([jet.stacked() for jet in jets], 1))

    def _outputs(self, weights: Weights, inputs: list[Jet], tape: Tape = None) -> Jet:
        network = self.level_network if weights["size"] else self.network
        return self._stacked(network(weights, inputs, tape))

    def level(self, weights: Weights, place: Place, tape: Tape = None) -> Jet:
        return self._stacked(self.level_network(weights, place.inputs, tape))

    def _from_outputs(self, weights: Weights, place: Place, output: Jet) -> Jet:
        if weights["size"]:
            return output.positive_part() * output * weights["size"] + place.exit_value
        # Through sinh, the error is relative where v spans decades.
        value = output.value.sinh() * weights["scale"]
        return output.chain(value, output.value.cosh() * weights["scale"], value)

    def v(self, weights: Weights, place: Place) -> Jet:
        return self._from_outputs(weights, place, self._outputs(weights, place.inputs))

    def _together(self, blocks: list[Block]) -> Callable[[Weights, Tape], list[Tensor]]:
        """The rows of several blocks from one call of the network."""
        columns = zip(*(block.place.inputs for block in blocks), strict=True)
        inputs = [x[0].unstack(torch.cat([jet.stacked() for jet in x], -1)) for x in columns]
        ends = list(accumulate((block.place.shape[1] for block in blocks), initial=0))

        def rows(weights: Weights, tape: Tape) -> list[Tensor]:
            whole = self._outputs(weights, inputs, tape)
            outputs = (whole.at(slice(*pair)) for pair in pairwise(ends))
            return [
                x.rows(self._from_outputs(weights, x.place, own), own)
                for x, own in zip(blocks, outputs, strict=True)
            ]

        return rows

    def _now(self, weights: Weights, block: Block) -> Tensor:
        return self._together([block])(weights, None)[0]

    def rescaled(self, weights: Weights) -> Weights:
        """Where v has turned out far smaller than its scale, the same v on a smaller one."""
        largest = float(self._stacked(self.network(weights, self.survey.inputs)).value.abs().max())
        if not 0 < largest < 0.05:
            return weights
        flat, (inputs, outputs) = weights["value"].clone(), self.network.layers[-1]
        flat[-(inputs + 1) * outputs :] *= 0.2 / largest
        return weights | {"value": flat, "scale": weights["scale"] * largest / 0.2}

    def read(self, weights: Weights, place: Place, reach: float | None = None) -> Reading:
        """With a reach of zero, under the first feasible policy."""
        v, reach = self.v(weights, place), self.farthest if reach is None else reach
        motion = choices.inside(place, v, reach) if reach else choices.feasible(place)
        return Reading(place, v, motion, self._size(weights, place, v, motion), reach)

    def _size(self, weights: Weights, place: Place, v: Jet, motion: Motion) -> Tensor:
        flows = self.tensor(np.abs(motion.payoff)) * (0.1 / self.rate)
        # Built on the exit value, v can be no more exact than a share of that.
        return (
            v.value.abs()
            + flows
            + weights["floor"]
            + (place.exit_value.value.abs() * 0.2 if self.exits else 0)
        )

    def with_floor(self, weights: Weights) -> Weights:
        """Where v is far below its mean size, or zero, its errors count against a share of that."""
        sizes = self.v(weights, self.survey).value.abs()
        floor = torch.maximum(0.3 * sizes.median(), 0.003 * sizes.mean())
        # With controls, the first scale may be far from that of v.
        least = (
            1e-6 * weights["scale"]
            if self.model.controls and not self.exits
            else 0.01 * self.first_scale
        )
        return weights | {"floor": floor + least}

    def _operator(self, reading: Reading) -> Callable[[Jet, Tensor], Tensor]:
        """discount v - payoff - A v, over its size; from a jet, and v in the regimes jumped to."""
        motion, scale = reading.motion, self.rate * reading.size
        weights: dict[tuple[int, ...], np.ndarray] = {(k,): -x for k, x in enumerate(motion.drift)}
        weights |= {axes: -x for axes, x in motion.diffusion.items()}
        weights[()] = motion.discount + motion.death + motion.switches.sum(axis=1)
        factors = {axes: self.tensor(x) / scale for axes, x in weights.items()}
        payoff, switches = (
            self.tensor(motion.payoff) / scale,
            self.tensor(motion.switches) / scale[:, None],
        )

        def gaps(v: Jet, others: Tensor) -> Tensor:
            derivatives = self.space.derivatives(v)
            found = sum((x * derivatives[axes] for axes, x in factors.items()), -payoff)
            return found - (switches * others).sum(1) if len(others) > 1 else found

        return gaps

    def _or_exit(self, gap: Tensor, v: Jet, reading: Reading) -> Tensor:
        if not self.exits:
            return gap
        return levels.both_hold(gap, (v.value - reading.place.exit_value.value) / reading.size)

    def residual(self, reading: Reading) -> Tensor:
        return self._or_exit(
            self._operator(reading)(reading.v, reading.v.value), reading.v, reading
        )

    def exit_set(self, weights: Weights, reading: Reading) -> Tensor:
        if not self.exits:
            return torch.zeros_like(reading.size, dtype=torch.bool)
        if weights["size"]:
            return self.level(weights, reading.place).value <= 0
        surplus = (reading.v.value - reading.place.exit_value.value) / reading.size
        return surplus < self._operator(reading)(reading.v, reading.v.value)

    def _hjb(self, weights: Weights, reading: Reading, brake: float) -> Block:
        place, held = reading.place, self._operator(reading)

        def gaps(v: Jet, others: Tensor) -> Tensor:
            if not (reading.reach and self.model.controls):
                return held(v, others)
            return self._operator(reading._replace(motion=choices.inside(place, v, reading.reach)))(
                v, others
            )

        if not weights["size"]:

            def smooth(v: Jet, _: Jet) -> Tensor:
                lag = brake * (v.value - reading.v.value) / reading.size
                return self._or_exit(gaps(v, v.value) + lag, v, reading)

            return Block(place, smooth)
        floor, size = place.exit_value, weights["size"]
        drawn, gains = self.level(weights, place).value, gaps(floor, reading.v.value) < 0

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
            return [self._hjb(weights, self.read(weights, place, reach), brake)]
        v, span = self.v(weights, place), self.space.gradings[axis].span
        motion, slopes = choices.on_constraint(place, v, reach, axis, side)
        if np.isnan(slopes).all():
            return []
        reading, least = (
            Reading(place, v, motion, self._size(weights, place, v, motion), 0.0),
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
        reading, role = self.read(weights, place, reach), self.model.end_role(state, side)
        drift, now = outward * reading.motion.drift[axis], to_numpy(reading.v.value)
        diffusion = reading.motion.diffusion.get((axis, axis), 0)
        length = ((drift + np.sqrt(drift**2 + 4 * self.rate * diffusion)) / (2 * self.rate)).clip(
            0, span
        )
        if self.model.is_steered(f"volatility['{state}']"):
            # Otherwise taking no risk on the end would be a way to be rid of its condition.
            length = length.clip(min(self.space.gradings[axis].marks.ends[side].length, span) / 3)
        given = self.tensor(place.function(role, v=now))
        if isinstance(self.model.end(state, side), Value):
            scale = self.tensor(length > 1e-12 * span) / (reading.size + given.abs())
            return Block(place, lambda v, _: (v.value - given) * scale)
        gain = self.tensor(self._gain(reading, role))
        scale = outward * self.tensor(length) / reading.size
        if self.exits:
            # Where staying loses, the end can pay only within a layer that is thinner still.
            gap = ((self.space.derivatives(reading.v)[axis,] - given) * scale).abs() + 1e-12
            loss = self._operator(reading)(reading.v, reading.v.value).clamp(min=0)
            scale = scale * gap / (gap + 2 * loss * self.exit_set(weights, reading))

        def rows(v: Jet, _: Jet) -> Tensor:
            gap = self.space.derivatives(v)[axis,] - given - gain * (v.value - reading.v.value)
            return self._or_exit(gap * scale, v, reading)

        return Block(place, rows)

    def _ends(
        self,
        weights: Weights,
        rng: np.random.Generator,
        count: int,
        reach: float,
        brake: float = 0.0,
    ) -> dict[str, Block]:
        found = {}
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
        candidates = self.read(weights, Place(self.space, self.space.draw(3 * count, rng)), reach)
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
        weights, reach = self.with_floor(weights), self.farthest if reach is None else reach
        if self.space.count > 1:
            place, scale = self._points(weights, rng, count, reach)
        else:
            place = Place(self.space, self.space.draw(count, rng))
            scale = self.tensor(np.prod(place.shape) ** -0.5)
        reading = self.read(weights, place, reach)
        gaps = self.residual(reading).abs()
        brake = min(BRAKE * float(gaps.square().mean().sqrt()), MOST_BRAKE) * bool(
            reach and self.model.controls
        )
        brake = max(brake, 2 * self._growth(weights, rng, reach) / self.rate - 1.5)
        # A few wild points must not take over.
        wild = WILD_BESIDE_A_RIDGE if self.space.ridges else 1.0
        scale = scale / (1 + brake + (gaps / wild - 1).clamp(min=0))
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
        """How fast a slope that uses v can feed v. Undiscounted, that would give v the wrong sign."""
        rates = [0.0]
        for state, side in self.model.ends:
            if "v" in self.model.scope.needs[role := self.model.end_role(state, side)]:
                axis = self.model.dimensions.index(state)
                reading = self.read(
                    weights, Place(self.space, self.space.wall(axis, side, 20, rng)), reach
                )
                gain, motion = self._gain(reading, role), reading.motion
                rate = gain * motion.drift[axis] + gain**2 * motion.diffusion.get((axis, axis), 0)
                rates.append((rate * ((2 * side - 1) * gain > 0)).max())
        return max(rates)

    def _surplus(self, weights: Weights, place: Place) -> Tensor:
        return (self.v(weights, place).value - place.exit_value.value).clamp(min=0)

    def level_problem(self, weights: Weights, rng: np.random.Generator) -> Residuals:
        """Fit the level to the smooth network's answer."""
        place = Place(self.space, self.space.draw(self.space.recipe.size.points, rng))
        root = (self._surplus(weights, place) / self.with_level(weights)["size"]).sqrt()
        exits = self.exit_set(weights, self.read(weights, place))

        def rows(trial: Weights, tape: Tape) -> Rows:
            fit = levels.fit(self.level(trial, place, tape).value, root, exits)
            return Rows({f"level {k}": mean_square_rows(x) for k, x in enumerate(fit)})

        return rows

    def with_level(self, weights: Weights) -> Weights:
        return weights | {
            "size": self._surplus(weights, self.survey).max() + 1e-9 * weights["scale"]
        }

    def check(
        self, weights: Weights, rng: np.random.Generator, count: int = 20_000
    ) -> dict[str, float]:
        """Mean sizes of the residuals, each as the relative error in v that it could cause."""
        weights = self.with_floor(weights)
        reading = self.read(weights, Place(self.space, self.space.draw(count, rng)))
        ends = self._ends(weights, rng, count // 20, self.farthest).values()
        return {
            "hjb": float(self.residual(reading).abs().mean()),
            "boundary": max((float(self._now(weights, x).abs().mean()) for x in ends), default=0.0),
        }
