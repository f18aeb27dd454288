"""Densities that mix slowly, that are not unique, or that move with no noise."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.integrate import quad

from ...data import datasets
from ...models import Control, Diffusion, Point, Regimes
from ...models.arrays import Array
from ..known import INVARIANTS, MANUFACTURED, QUADRATURE, Errors, Known, Rng, alike, between
from .controls import CONSUME, LIMITS
from .diffusions import wells, with_chosen_value


def _flat_wells(rng: Rng) -> Known:
    """Two wells between plain walls, with a constant payoff: only the density is hard."""
    known = wells(rng)
    model = known.model.copy_with(payoff=1.0, boundaries={})
    return Known(model, lambda *_: 1 / model.discount, scalars={"mean_x": known.scalars["mean_x"]})


def _with(known: Known, **parts: Any) -> Known:
    return replace(known, model=known.model.copy_with(**parts))


def wells_no_death(rng: Rng) -> Known:
    return _with(_flat_wells(rng), death=0.0)


def wells_idle_regimes(rng: Rng) -> Known:
    known = _flat_wells(rng)
    return _with(known, states={**known.model.states, "z": Regimes([0, 1], [[0, 1], [1, 0]])})


def wells_idle_control(rng: Rng) -> Known:
    """The control moves the state, but v is flat, so it is never used."""
    known = _flat_wells(rng)
    drift = known.model.drift["x"]
    return _with(
        known,
        controls={"u": Control(rule=lambda v_x: v_x)},
        drift={"x": lambda x, u: u + drift(x)},
        payoff=lambda u: 1 - u * u / 2,
    )


def _claims_a_density(solution: xr.Dataset) -> Errors:
    return Errors(float("g" in solution), 0.0)


def two_closed_classes(rng: Rng) -> Known:
    """No path crosses zero, so there is no single stationary density."""
    pull, sigma = between(rng, 0.5, 2), rng.uniform(0.2, 0.4)
    box = -rng.uniform(1.6, 2.4), rng.uniform(1.6, 2.4)
    known = with_chosen_value(rng, lambda x: pull * (x - x**3), lambda x: sigma * x, box)
    return replace(known, invariants={"no_density": _claims_a_density})


def _mean_under_g(solution: xr.Dataset) -> Errors | None:
    """The mean of a under g must be the reported one, within the error stated for that."""
    if "g" not in solution or "mean_a" not in solution:
        return None
    answer, mean = datasets.answer_of(solution), solution["mean_a"]
    masses, a = answer.masses(), np.ix_(*answer.axes.values())[list(answer.axes).index("a")]
    gap = (masses * a).sum() / masses.sum() / float(mean) - 1
    return Errors(abs(gap), mean.attrs.get("uncertainty", np.nan) / abs(float(mean)), 1e-6)


def _two_assets(rng: Rng, floor: float) -> Known:
    """A liquid asset b, and an illiquid one a, with a kinked cost of the deposits d."""
    r_a, fee, switching = rng.uniform([0.048, 0.025, 0.28], [0.056, 0.035, 0.38])
    # Half the draws have neither borrowing nor automatic deposits.
    saved, b_min = [(0.0, 0.0), (0.1, -2.0)][rng.integers(2)]

    def deposit(a: Array, v_a: Array, v_b: Array) -> Array:
        gain = v_a / v_b - 1
        return (np.minimum(gain + fee, 0) + np.maximum(gain - fee, 0)) * np.maximum(a, floor) / 2

    def saving(b: Array, z: Array, c: Array, d: Array, cost: Array) -> Array:
        return (1 - saved) * 4 * z + np.where(b < 0, 0.12, 0.03) * b - d - cost - c

    model = Diffusion(
        states={
            "b": (b_min, 40.0),
            "a": (0.0, 70.0),
            "z": Regimes([0.8, 1.3], [[0, switching], [switching, 0]]),
        },
        controls={"c": Control(low=0, rule=lambda v_b: v_b**-0.5), "d": Control(rule=deposit)},
        define={"cost": lambda d, a: fee * np.abs(d) + d**2 / np.maximum(a, floor)},
        drift={
            "b": saving,
            "a": lambda a, z, d: r_a * (1 - (a / 93.1) ** 9) * a + saved * 4 * z + d,
        },
        payoff=lambda c: -1 / c,
        discount=0.06,
        boundaries={"b": LIMITS, "a": LIMITS},
    )
    return Known(model, scalars={"mean_z": 1.05}, invariants={"mean_a_under_g": _mean_under_g})


def two_assets(rng: Rng) -> Known:
    """After Kaplan, Moll and Violante (2018)."""
    return _two_assets(rng, 0.1)


def two_assets_no_floor(rng: Rng) -> Known:
    """A deposit into an empty account costs almost without bound."""
    return _two_assets(rng, 1e-5)


def riskless_life(rng: Rng) -> Known:
    """Consumption grows at (r - rho) / 2, and exhausts the budget. No limit on wealth binds."""
    rho, growth, pension, retirement = rng.uniform([0.025, 0.002, 0.3, 36], [0.035, 0.006, 0.5, 44])
    r, last = rho + 2 * growth, 60.0
    model = Diffusion(
        states={"a": (0, 30), "age": (0, last)},
        controls=CONSUME,
        drift={
            "a": lambda a, age, c: np.where(age < retirement, 1, pension) + r * a - c,
            "age": 1.0,
        },
        payoff=lambda c: -1 / c,
        discount=rho,
        boundaries={"a": LIMITS, "age": ("reflect", "absorb")},
        entry=Point({"a": 0.0, "age": 0.0}, rate=1 / last),
    )

    def annuity(rate: float, years: float) -> float:
        return -np.expm1(-rate * years) / rate

    def earned(age: float) -> float:
        """Income until this age, discounted to birth."""
        return pension * annuity(r, age) + (1 - pension) * annuity(r, min(age, retirement))

    first = earned(last) / annuity(r - growth, last)

    def wealth(age: float) -> float:
        return np.exp(r * age) * (earned(age) - first * annuity(r - growth, age))

    scalars = {
        "mean_a": quad(wealth, 0, last, points=[retirement])[0] / last,
        "entrant_value": -annuity(rho + growth, last) / first,
    }
    return Known(model, scalars=scalars, invariants={"mean_a_under_g": _mean_under_g})


FAMILIES = [
    *alike(QUADRATURE, [wells_no_death, wells_idle_regimes, wells_idle_control]),
    *alike(MANUFACTURED, [two_closed_classes]),
    *alike(QUADRATURE, [riskless_life], states=2),
    *alike(INVARIANTS, [two_assets, two_assets_no_floor], states=2),
]
