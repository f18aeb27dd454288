"""The recipe for three states or more, or no box: v alone, along the paths from the focus."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from ....models import Diffusion
from ...core.network import Weights
from ...core.recipe import FAILED, Correct, Recipe, as_means
from ...core.residuals import Residuals
from ...core.settings import Settings, Size
from ...core.stages import Stage
from ...core.unknowns import Unknowns
from ..scattered.equations import DIFFERENCE, Equations
from ..scattered.walk import Walk
from . import output
from .inputs import Inputs
from .network import LAYERS, LINEAR, MULTIPLE
from .opening import plain_policy
from .pool import Pool, walked
from .value import ManyValue

OPENING = ((10.0, 0.3), (10.0, 3.0), (3.0, 3.0), (1.0, 10.0), (0.3, 30.0), (0.1, 100.0))
"""With controls: the pace of false time, over the discount, and the reach of the controls."""
ROUNDS = ((0.2, 0.6, 0.01), (0.25, 1, 0.03), (0.25, 1, 0.1), (0.2, 1.5, 0.3), (0.1, 2, 1.0))
"""The share of the steps, the multiple of the points, and the least damping."""
FARTHEST = 10.0
"""The reach of the controls from a plain policy. Where paths seldom go, they would run away."""
POOL = 16
"""Its size, over the points of a step."""
ADOPTED = 0.05
"""Another run's network is a start if its residual is below this."""
WALKED = "walked "
STEERING = (*LAYERS, *MULTIPLE, "scale")


class ManyRecipe(Recipe):
    model: Diffusion
    form, trains_unknowns = "many", False
    tolerances = dict.fromkeys(("hjb", "boundary"), FAILED)
    least_error = DIFFERENCE**2

    def __init__(self, model: Diffusion, settings: Settings, unknowns: Unknowns) -> None:
        super().__init__(model, settings, unknowns)
        self.equations = Equations(model)
        self.value = ManyValue(self, self.equations)
        self._pools: dict[tuple[float, ...], Pool] = {}

    def default_size(self) -> Size:
        return Size(2, 16, 1500, 40 if self.settings.quick else 120)

    def fingerprint(self) -> dict[str, float]:
        return as_means(self.model.fingerprint())

    def initial(self, rng: np.random.Generator) -> dict[str, Any]:
        walk = Walk(equations := self.equations, None, None, 100, rng)
        if (plain := plain_policy(equations, walk)).size:
            walk = Walk(equations := equations.around(plain), None, None, 100, rng)
        starts, regime = walk.starts(400, rng)
        trace = walk.run(starts, regime, 2 * walk.step, rng)
        lifetime = max(trace.inside.weight.sum() / len(starts), walk.step)
        visits = rng.permutation(np.vstack([trace.inside.x, starts]))[:4000]
        sizes = [walk.first.payoff * lifetime]
        ends = trace.ends
        if len(ends.x):
            given = equations.on_ends(ends.x, ends.regime, ends.detail, equations.flat(ends.x)).gap
            sizes.append(np.abs(given) @ ends.weight / len(starts))
        if self.model.exit_value is not None:
            sizes.append(equations.in_every_regime("exit_value", visits).clip(0))
        scale = sum(np.sqrt(np.mean(x**2)) for x in sizes) or 1.0
        frame = Inputs(equations).frame(starts, visits)
        network = self.value.network.initial(len(frame.moves), rng)
        own = {
            "plain": plain,
            "scale": scale,
            "lifetime": lifetime,
            "pool": 0.0,
            WALKED + "scale": scale,
        }
        return frame._asdict() | own | network | {WALKED + k: x for k, x in network.items()}

    def adopted(self, weights: Weights, rng: np.random.Generator) -> Weights | None:
        return weights if self.check(weights, rng)["hjb"] < ADOPTED else None

    def fits(self, weights: Weights, initial: Weights) -> bool:
        fresh = self.value.network.initial(len(weights["moves"]), np.random.default_rng(0))
        return weights.keys() == initial.keys() and all(
            weights[name].shape == x.shape for name, x in fresh.items()
        )

    def _walked(
        self,
        weights: Weights,
        count: int,
        rng: np.random.Generator,
        reach: float = np.inf,
        pace: float = 0.0,
    ) -> Pool:
        walk = Walk(self.value.guided(weights), self.value.function(weights), None, 100, rng, reach)
        lifetime = float(weights["lifetime"]) / (1 + pace)
        x, regime, wall, effect, chance = walked(walk, lifetime, count, rng, 1 / (1 + pace))
        return Pool(x, regime, wall, effect, chance, self.value.guides(weights, x, 2))

    def _prepared(self, weights: Weights, rng: np.random.Generator) -> Weights:
        """Paths follow the controls, so with those each stage has a pool of its own."""
        if weights["last"].any() or weights["multiple"].any():
            x = self.equations.focus[0] + self.equations.widths * rng.random(
                (500, self.equations.count)
            )
            size = float(np.sqrt(np.mean(self.value.function(weights)(x, 0).value ** 2)))
            if (ratio := size / float(weights["scale"])) > 1e-3:
                weights = weights | {name: weights[name] / ratio for name in LINEAR + MULTIPLE}
                weights["scale"] = self.tensor(size)
        if not self.model.controls:
            return weights
        kept = {WALKED + name: weights[name] for name in STEERING}
        return weights | kept | {"pool": weights["pool"] + 1}

    def _problem(
        self, times: float, reach: float, pace: float, weights: Weights, rng: np.random.Generator
    ) -> Residuals:
        is_opening = bool(pace)
        if weights["plain"].numel():
            # The value of the plain policy is a start that needs no false time.
            reach, pace = min(reach / 3 * bool(weights["pool"] > 1), FARTHEST * 3**self.turn), 0.0
        if (key := (number := int(weights["pool"]), reach, pace)) not in self._pools:
            then = weights | {name: weights[WALKED + name] for name in STEERING}
            count = self.size.points * (2 if is_opening else POOL)
            own = np.random.default_rng([self.settings.seed, number])
            self._pools = {key: self._walked(then, count, own, reach, pace)}
        pool = self._pools[key].draw(round(times * self.size.points), rng)
        return self.value.problem(weights, pool, reach, pace / float(weights["lifetime"]))

    def _stage(
        self, share: float, times: float, floor: float, reach: float = np.inf, pace: float = 0.0
    ) -> Stage:
        return Stage(
            "value",
            LAYERS,
            self.steps(share),
            partial(self._problem, times, reach, pace),
            self.effort,
            damping_floor=floor,
            good_enough=self.aim(1e-3 if self.settings.quick else 1e-5) ** 2,
            prepare=self._prepared,
        )

    def _guess_will_do(self, weights: Weights) -> bool:
        """If it solves the HJB, hidden layers would only add what paths are too few to pin down."""
        if not weights["multiple"].any() or weights["last"].any():
            return False
        rng = np.random.default_rng(self.settings.seed)
        return sum(self.check(weights, rng).values()) < self.aim(1e-6)

    def _kept_if_it_will_do(self, weights: Weights) -> Weights:
        return weights | {"multiple": weights["multiple"] * self._guess_will_do(weights)}

    def _opening(self) -> list[list[Stage]]:
        """First a multiple of the payoff. From a plain policy, each state then adds a part."""

        def guess(trainable: tuple[str, ...], stage: Stage) -> Stage:
            exact = stage._replace(damping=1e-6, damping_floor=0.0, good_enough=1e-22)
            return exact._replace(trainable=trainable, steps=3, spare=True)

        if not self.model.controls:
            only = guess(MULTIPLE, self._stage(0.04, 0.6, 0.1))
            return [[only._replace(finish=self._kept_if_it_will_do)]]
        stages = [self._stage(0.04, 0.6, 0.1, reach, pace) for pace, reach in OPENING]
        plain = [x._replace(needed=lambda weights: bool(weights["plain"].numel())) for x in stages]
        return [
            [guess(MULTIPLE, x) for x in plain],
            [guess((*MULTIPLE, "additive"), x) for x in plain[2:]],
            stages,
        ]

    def stages(self) -> Sequence[Stage]:
        polish = self._stage(0.015, POOL, 1e-3)._replace(trainable=LINEAR, damping=1e-3)
        rungs = [*([] if self.turn else self._opening()), [self._stage(*x) for x in ROUNDS]]
        for rung in rungs:
            rung[0] = rung[0]._replace(enough=self._guess_will_do)
        return [*chain(*rungs), polish]

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """Each figure bounds the relative error that it could cause."""
        rows = self.value.problem(weights, self._walked(weights, 2000, rng))(weights, None)
        # Where no path meets an end, nothing is missed there.
        squares = {"boundary": 0.0}
        for name, block in rows.pointwise.items():
            kind = name.split()[0]
            squares[kind] = squares.get(kind, 0.0) + float(block @ block)
        return {name: x**0.5 for name, x in squares.items()}

    def reopened(self, weights: Weights, rng: np.random.Generator) -> Weights:
        return weights | {"pool": weights["pool"] + 1}

    def corrected(self, weights: Weights, correct: Correct) -> Weights:
        """The audit has the error of v. That of the controls needs a correction."""
        if not self.model.controls:
            return weights
        count = 3 * self.default_size().points
        return correct(
            weights,
            LAYERS,
            lambda at, rng: self.value.problem(at, self._walked(weights, count, rng)),
        )

    def learned(self, weights: Weights) -> dict[str, float]:
        return {}

    def box(self, weights: Weights) -> dict[str, tuple[float, float]]:
        return self.model.outline.box | self.model.extent

    def fields(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        found = output.at_points(self.equations, self.value.function(weights), points)
        return {
            name: self.tensor(x) > 0 if name == "exits" else self.tensor(x)
            for name, x in found.items()
        }

    def dataset(self, weights: Weights) -> xr.Dataset:
        return output.dataset(self.equations, self.value.function(weights))
