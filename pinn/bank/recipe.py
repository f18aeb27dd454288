"""The default recipe for the bank model.

The value and the loan rate train together, and the density trains in turn with them. When
parameters are estimated, everything trains at once against the moments as well.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from torch import Tensor

from ...data import datasets
from ...models import NoEquilibrium, bank
from ...models.quadrature import trapezoid_weights
from ..core.network import Weights
from ..core.recipe import Recipe, in_chunks, to_numpy, with_derivatives
from ..core.residuals import Residuals, scaled, together
from ..core.settings import Settings, Size
from ..core.stages import BENDS, Stage
from ..core.unknowns import Unknowns
from . import kfe
from .density import DensityModel
from .points import Points
from .value import ValueModel

VALUE_WEIGHT = 40.0
"""Brings the HJB's rows to the size of the KFE's when both are trained at once."""
SPARE_TURNS = 3
SETTLED = 3e-3
"""An entry gap at which no spare turn is taken."""


def require_some_gain(model: bank.Bank) -> None:
    """Raise `NoEquilibrium` if staying loses money in every state and at every loan rate."""
    e, z = np.ix_(
        np.linspace(model.e_min, model.e_max, 400), np.linspace(model.z_min, model.z_max, 50)
    )
    if bank.gain_from_staying(model, e, z, bank.highest_loan_rate(model)).max() <= 0:
        raise NoEquilibrium(
            f"No equilibrium: no loan rate that borrowers pay covers the fixed cost "
            f"c_f = {model.c_f:g}, so every bank exits. Lower c_f or raise beta."
        )


class BankRecipe(Recipe):
    tolerances = {
        "hjb": 2e-3,
        "kfe": 0.3,
        "kfe_weak": 0.03,
        "mass_balance": 0.02,
        "entry": 0.02,
        "market_clearing": 0.01,
    }

    def __init__(self, model: bank.Bank, settings: Settings, unknowns: Unknowns) -> None:
        super().__init__(model, settings, unknowns)
        require_some_gain(model)
        self.value = ValueModel(self)
        self.density = DensityModel(self.value)
        self._last: tuple[Weights, dict[str, float]] | None = None

    def default_size(self) -> Size:
        if self.settings.quick:
            return Size(3, 20, 1200, 170 if self.unknowns else 100)
        return Size(3, 20, 1500, 400 if self.unknowns else 240)

    def initial(self, rng: np.random.Generator) -> dict[str, np.ndarray | float]:
        start = self.unknowns.initial(self.model) | {
            "staying": 1.0,
            "loans_per_surplus": 20 / self.model.r,
        }
        start["r_l"] = self.value.myopic_rate(self.tensors(start))
        return start | {
            net.name: net.initial(rng, 0.3, 0.3)
            for net in (self.value.network, self.density.network)
        }

    def stages(self) -> Sequence[Stage]:
        bends = 0 if self.unknowns else BENDS

        def value(share: float, points: float, floor: float, rate: bool = True) -> Stage:
            count = round(points * self.size.points)
            problem = (
                partial(self._value_problem, count=count)
                if rate
                else partial(self.value.problem, count=count)
            )
            return Stage(
                "value",
                ["level", "r_l"][: 1 + rate],
                self.steps(share),
                problem,
                1,
                damping_floor=floor,
                bends=bends,
            )

        def density(share: float, points: float, floor: float) -> Stage:
            problem = partial(
                kfe.problem, self.density, count=round(points * self.size.points), joint=False
            )
            return Stage(
                "density",
                ["density"],
                self.steps(share),
                problem,
                1,
                damping_floor=floor,
                bends=bends,
                finish=self._settle_loans,
            )

        def joint(share: float, points: float, floor: float, pull: float) -> Stage:
            names = ["level", "density", *self.value.scalars]
            problem = partial(
                self._joint_problem, count=round(points * self.size.points), pull=pull
            )
            return Stage(
                "estimate",
                names,
                self.steps(share),
                problem,
                1,
                damping_floor=floor,
                prepare=self._rescale,
                finish=self._settle_loans,
            )

        guess = Stage(
            "first guess", ["level"], min(self.steps(0.05), 8 * self.effort), self.value.first_guess
        )

        def first_density(share: float) -> Stage:
            return density(share, 1, 0.1)._replace(prepare=self._scale_density)

        # Where few entrants stay, m and r_l pull on each other, and need more turns to settle.
        another_turn = (value(0.07, 2, 1), density(0.15, 2.5, 0.2), density(0.1, 3, 3))
        if self.turn:
            return [value(0.1, 1.5, 0.1), density(0.17, 2, 0.1), *another_turn]
        first, *others = (stage._replace(spare=True) for stage in another_turn)
        spare = [first._replace(enough=self._is_settled), *others] * SPARE_TURNS
        if self.settings.quick and not self.unknowns:
            return [
                guess,
                value(0.1, 0.6, 0.1, rate=False),
                value(0.36, 0.7, 0.1),
                first_density(0.25),
                value(0.09, 1, 0.3),
                density(0.15, 2, 0.5),
                *spare,
            ]
        opening = [guess, value(0.05, 0.6, 0.1, rate=False)]
        if self.unknowns:
            return [
                *opening,
                value(0.22, 0.7, 0.1),
                first_density(0.25 if self.settings.quick else 0.12),
                *[joint(0.1, 1, 0.1, 0.1)] * 4,
                joint(0.12, 2, 0.3, 0.03),
                joint(0.07, 3, 2, 0.02),
                # Without the moments, the networks give back what they bent to match them.
                value(0.05, 2, 1),
                density(0.1, 2.5, 0.2),
                density(0.06, 3, 3),
            ]
        return [
            *opening,
            value(0.27, 0.7, 0.1),
            first_density(0.09),
            value(0.16, 1, 0.1),
            density(0.12, 1.3, 0.1),
            value(0.12, 2, 0.5),
            density(0.09, 2, 0.3),
            density(0.06, 3, 3),
            *spare,
        ]

    def _is_settled(self, weights: Weights) -> bool:
        return self._entry_gap(weights, self.scalars(weights)["m"]) < SETTLED

    def _value_problem(self, weights: Weights, rng: np.random.Generator, count: int) -> Residuals:
        return together(
            self.value.problem(weights, rng, count), self.value.entry_problem(weights, 12)
        )

    def _joint_problem(
        self, weights: Weights, rng: np.random.Generator, count: int, pull: float
    ) -> Residuals:
        moments = self.density.moments(weights, round(12 * (count / self.size.points) ** 0.5))
        fit = self.unknowns.problem(moments, weights, 20, pull, 0.02)
        value = scaled(self._value_problem(weights, rng, count * 2 // 3), VALUE_WEIGHT)
        return together(value, fit, kfe.problem(self.density, weights, rng, count, joint=True))

    def _scale_density(self, weights: Weights, rng: np.random.Generator) -> Weights:
        return weights | {"staying": self.density.staying_share(weights)}

    def _rescale(self, weights: Weights, rng: np.random.Generator) -> Weights:
        """Follow the share of entrants who stay, and undo that in the network's last biases."""
        rescaled, flat = self._scale_density(weights, rng), weights["density"].clone()
        flat[-2:] += (weights["staying"] / rescaled["staying"]).log()
        return rescaled | {"density": flat}

    def _surplus(self, weights: Weights) -> Tensor:
        return self.value.entrant_surplus(
            weights, *self.value.quadrature(weights, 40, entrants=True)(weights)
        )

    def _settle_loans(self, weights: Weights) -> Weights:
        ratio = self.density.moments(weights, 24)(weights, None)["loans"] / self._surplus(weights)
        return weights | {"loans_per_surplus": ratio} if 0 < ratio < np.inf else weights

    def learned(self, weights: Weights) -> dict[str, float]:
        return {"r_l": float(self.value.prices(weights)[1])} | self.unknowns.floats(weights)

    def scalars(self, weights: Weights) -> dict[str, float]:
        """Kept for the last weights, since a check and a dataset both need them."""
        if self._last is None or self._last[0] is not weights:
            p, r_l = self.value.prices(weights)
            found = bank.cleared(p, r_l, self.density.moments(weights, 48)(weights, None))
            self._last = weights, {name: float(x) for name, x in found.items()}
        return self._last[1]

    def _entry_gap(self, weights: Weights, m: float) -> float:
        """The relative change in the entrants' surplus that would balance entry."""
        p, surplus = self.value.prices(weights)[0], self._surplus(weights)
        gap = bank.entry_gap(p, surplus + bank.mean_entrant_equity(p), self.tensor(m))
        return float(gap.abs() * self.value.entry_scale(surplus))

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        (p, r_l), m = self.value.prices(weights), self.scalars(weights)["m"]
        # m clears the market by one quadrature rule; another shows how well.
        supply = m * self.density.moments(weights, 37)(weights, None)["loans"]
        return (
            self.value.check(weights, rng)
            | kfe.check(self.density, weights, rng)
            | {
                "entry": self._entry_gap(weights, m),
                "market_clearing": float((supply / bank.loan_demand(p, r_l) - 1).abs()),
            }
        )

    def box(self, weights: Weights) -> dict[str, tuple[float, float]]:
        return bank.box(self.model)

    def _unit_fields(
        self, weights: Weights, points: Sequence[np.ndarray], order: int
    ) -> dict[str, Tensor]:
        site = self.value.site(weights, Points(points[0], points[1], points[0]), order, curved=2)
        at = self.density.at(weights, site)
        v = self.value.v(site, at.level)
        found = with_derivatives("v", v, "ez") | with_derivatives("g", at.interior, "ez")
        return found | {"exits": at.level.value <= 0, "wall": at.wall.value}

    def fields(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        found, m = (
            in_chunks(partial(self._unit_fields, weights, order=1), points),
            self.scalars(weights)["m"],
        )
        return {name: m * x if name[0] == "g" else x for name, x in found.items() if name != "wall"}

    def on_the_wall(self, weights: Weights, z: np.ndarray) -> np.ndarray:
        """The density in z of the mass that is pressed against e_max."""
        wall = self._unit_fields(weights, [np.full(z.size, self.model.e_max), z], 0)["wall"]
        return to_numpy(self.scalars(weights)["m"] * wall)

    def dataset(self, weights: Weights) -> xr.Dataset:
        (e, z), scalars = self.value.geometry(weights).output_axes(), self.scalars(weights)
        points = [x.ravel() for x in np.meshgrid(e, z, indexing="ij")]
        found = in_chunks(partial(self._unit_fields, weights, order=0), points)
        v, g, exits, wall = (
            to_numpy(found[name]).reshape(e.size, -1) for name in ("v", "g", "exits", "wall")
        )
        g[-1] += wall[-1] / trapezoid_weights([e])[-1]
        model, g = self.estimated(weights), scalars["m"] * g
        return datasets.assemble(
            model, bank.answer(model, e, z, v=v, g=g, exits=exits, scalars=scalars)
        )
