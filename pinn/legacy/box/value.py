"""The value function of a `Diffusion`, and the rows that train it."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ....models import Value
from ...core.jets import Jet
from ...core.network import Network, Tape, Weights
from ...core.recipe import in_chunks, root_mean_square, thin_out, to_numpy
from ...core.residuals import Residuals, Rows, mean_square_rows
from ...declared import levels
from ...declared.sites import Points, Sites

Block = Callable[[Weights, Tape], Tensor]


class _Place:
    """A set of points, and all there that the weights do not change."""

    def __init__(self, value: "DiffusionValue", points: Points) -> None:
        sites, discount = value.sites, value.model.discount_rate
        self.value, self.features, self.motion = value, sites.features(points), sites.motion(points)
        self.payoff = sites.value_of("payoff", points)
        self.floor = (
            None
            if value.model.exit_value is None
            else sites.jet_of("exit_value", points, value.has_level)
        )
        # Where the process crosses the box faster than the future is discounted, errors cancel.
        mixing = sum(
            diffusion / (high - low) ** 2
            for (_, diffusion), (low, high) in zip(self.motion, sites.box, strict=True)
        )
        self.rate = (discount * (discount + mixing)) ** 0.5

    def level(self, weights: Weights, tape: Tape = None) -> Jet:
        return self.value.level_network(weights, self.features, tape)[0]

    def v(self, weights: Weights, tape: Tape = None) -> Jet:
        if not weights["size"]:
            return self.value.network(weights, self.features, tape)[0] * self.value.scale
        level = self.level(weights, tape)
        return level.positive_part() * level * weights["size"] + self.floor

    def staying(self, v: Jet) -> Tensor:
        """discount v - payoff - A v, over the scale of v."""
        generator = sum(
            drift * v.first[k] + diffusion * v.second[k]
            for k, (drift, diffusion) in enumerate(self.motion)
        )
        return (self.value.model.discount_rate * v.value - self.payoff - generator) / (
            self.rate * self.value.scale
        )

    def or_exit(self, gap: Tensor, v: Jet) -> Tensor:
        """Zero if an equation's gap is, or if the gap is positive and v is the exit value."""
        return (
            gap
            if self.floor is None
            else levels.both_hold(gap, (v.value - self.floor.value) / self.value.scale)
        )

    def hjb(self, weights: Weights, tape: Tape = None) -> Tensor:
        v = self.v(weights, tape)
        return self.or_exit(self.staying(v), v)

    def training_rows(self, drawn_at: Weights) -> Block:
        if self.floor is None or not drawn_at["size"]:
            return self.hjb
        drawn, gains = self.level(drawn_at).value, self.staying(self.floor) < 0

        def block(weights: Weights, tape: Tape) -> Tensor:
            level = self.level(weights, tape)
            extended = self.staying(level * level * weights["size"] + self.floor)
            return levels.rows(level.value, extended, drawn, gains)

        return block

    def exits(self, weights: Weights) -> Tensor:
        if self.floor is None:
            return torch.zeros_like(self.payoff, dtype=torch.bool)
        if weights["size"]:
            return self.level(weights).value <= 0
        v = self.v(weights)
        return (v.value - self.floor.value) / self.value.scale < self.staying(v)


class DiffusionValue:
    def __init__(self, sites: Sites) -> None:
        self.sites, self.model, size = sites, sites.model, sites.recipe.size
        self.network, self.level_network = (
            Network(name, sites.inputs, 1, size.depth, size.width) for name in ("value", "level")
        )
        self.has_level = self.model.exit_value is not None and not sites.has_kink("exit_value")
        rng = np.random.default_rng(0)
        self.survey = _Place(self, sites.draw(4000, rng))
        sizes = [self.survey.payoff / self.model.discount_rate]
        if self.survey.floor is not None:
            sizes.append(self.survey.floor.value)
        for axis, (state, (low, high)) in enumerate(self.model.box.items()):
            for side in (0, 1):
                given = sites.value_of(
                    self.model.end_role(state, side), sites.edge(axis, side, 100, rng)
                )
                sizes.append(
                    given * (1 if isinstance(self.model.end(state, side), Value) else high - low)
                )
        self.scale = max(root_mean_square(x) for x in sizes) or 1.0

    def smooth(self, weights: Weights, points: Points) -> Jet:
        """v as the networks give it, which may be a little under the exit value."""
        return _Place(self, points).v(weights)

    def at(self, weights: Weights, points: Points) -> tuple[Jet, Tensor]:
        """v, and whether exit is chosen."""
        place = _Place(self, points)
        v, exits = place.v(weights), place.exits(weights)
        if place.floor is not None:
            v.value = torch.where(exits, place.floor.value, v.value.maximum(place.floor.value))
        return v, exits

    def exits(self, weights: Weights, points: Points) -> np.ndarray:
        return to_numpy(
            in_chunks(lambda chunk: {"exits": _Place(self, chunk).exits(weights)}, points)["exits"]
        )

    def _end(self, axis: int, side: int, points: Points) -> Block:
        """An end's condition, scaled to the error in v that breaking it would cause."""
        model, place, (low, high) = self.model, _Place(self, points), self.sites.box[axis]
        state, outward, (drift, diffusion) = (
            list(model.states)[axis],
            2 * side - 1,
            place.motion[axis],
        )
        given = self.sites.value_of(model.end_role(state, side), points)
        reach = (outward * drift + (drift**2 + 4 * model.discount_rate * diffusion).sqrt()) / (
            2 * model.discount_rate
        )

        def block(weights: Weights, tape: Tape) -> Tensor:
            v = place.v(weights, tape)
            if isinstance(model.end(state, side), Value):
                return (v.value - given) * (reach > 1e-12 * (high - low)) / self.scale
            return place.or_exit(
                outward * (v.first[axis] - given) * reach.clamp(max=10 * (high - low)) / self.scale,
                v,
            )

        return block

    def _ends(self, count: int, rng: np.random.Generator) -> dict[str, Block]:
        return {
            f"end {axis} {side}": self._end(axis, side, self.sites.edge(axis, side, count, rng))
            for axis in range(len(self.sites.box))
            for side in (0, 1)
        }

    def problem(self, weights: Weights, rng: np.random.Generator, count: int) -> Residuals:
        """The HJB and the ends' conditions, with more points where the residual is large."""
        candidates = self.sites.draw(4 * count, rng)
        errors = _Place(self, candidates).training_rows(weights)(weights, None).abs()
        keep, chance = thin_out(to_numpy(errors), 4, rng)
        interior = _Place(self, [x[keep] for x in candidates]).training_rows(weights)
        ends, scale = (
            self._ends(max(count // 16, 8), rng),
            self.sites.recipe.tensor((4 * count * chance[keep]) ** -0.5),
        )
        return lambda trial, tape: Rows(
            {"hjb": interior(trial, tape) * scale}
            | {name: mean_square_rows(end(trial, tape)) for name, end in ends.items()}
        )

    def _surplus(self, weights: Weights, place: _Place) -> Tensor:
        assert place.floor is not None
        return (place.v(weights).value - place.floor.value).clamp(min=0)

    def with_level(self, weights: Weights) -> Weights:
        return weights | {"size": self._surplus(weights, self.survey).max() + 1e-9 * self.scale}

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """Mean sizes of the residuals, over the size of v."""
        place = _Place(self, self.sites.draw(20_000, rng))
        size = float(place.v(weights).value.abs().mean()) / self.scale + 1e-3
        return {
            "hjb": float(place.hjb(weights).abs().mean()) / size,
            "boundary": max(
                float(end(weights, None).abs().mean()) for end in self._ends(1000, rng).values()
            )
            / size,
        }
