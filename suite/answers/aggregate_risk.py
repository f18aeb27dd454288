"""Families under aggregate risk, in which the policy is linear in a shock Z and in the mean m.

Then m drifts at level + loading Z - decay m, so its path and its long-run moments are known.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import exprel

from ...models import Control, Diffusion, Equilibrium, Fluctuations, Point, Regimes
from ...models.contract import LAG, TIME
from ...numerics.aggregate.dates import dates_of
from ...numerics.clock import in_parts
from ...problem import lower
from ..known import CLOSED_FORM, Errors, Exact, Invariant, Known, Rng, alike

LINE = -np.inf, np.inf
PARTS = 32
"""Of each step between a result's dates. The path of m is exact at these, and straight between."""
LEAST_MEAN = 0.1
"""Errors are relative, so a long-run mean nearer to zero is drawn again."""


class _Mean(NamedTuple):
    """The law of m, where Z reverts at the rate kappa."""

    level: float
    loading: float
    decay: float
    kappa: float

    def path(self, model: Fluctuations, start: float) -> Exact:
        """Along the model's history."""

        @cache
        def known() -> tuple[np.ndarray, np.ndarray]:
            dates, found = in_parts(dates_of(lower(model)), PARTS), [start]
            steps, pushes = np.diff(dates), model.history_at((dates[1:] + dates[:-1]) / 2)["Z"]
            pushes = (self.level + self.loading * pushes) * steps * exprel(-self.decay * steps)
            for left, push in zip(np.exp(-self.decay * steps), pushes, strict=True):
                found.append(left * found[-1] + push)
            return dates, np.array(found)

        return lambda t: np.interp(t, *known())

    def moments(self, mean: float, variance: float) -> dict[str, float]:
        """From those of Z."""
        squares = self.loading**2 * variance / (self.decay * (self.decay + self.kappa))
        return {"m_mean": (self.level + self.loading * mean) / self.decay, "m_std": squares**0.5}

    def along_lags(self, horizon: float) -> dict[str, Invariant]:
        def hump(lag: np.ndarray) -> np.ndarray:
            return lag * np.exp(-self.decay * lag) * exprel((self.decay - self.kappa) * lag)

        exact = {
            "m_impulse": lambda lag: self.loading * hump(lag),
            "m_autocorrelation": lambda lag: np.exp(-self.decay * lag) + self.decay * hump(lag),
        }

        def graded(name: str) -> Invariant:
            def errors(solution: xr.Dataset) -> Errors | None:
                if name not in solution:
                    return None
                # The model may have been restated in another unit of time.
                right = exact[name](solution[LAG].values * horizon / float(solution[TIME][-1]))
                true = np.abs(solution[name].values.ravel() - right).max() / np.abs(right).max()
                return Errors(true, solution[name].attrs.get("relative_uncertainty", np.nan))

            return errors

        return {name: graded(name) for name in exact}


def _shock_of(model: Fluctuations) -> Exact:
    return lambda t: model.history_at(np.ravel(t))["Z"].reshape(np.shape(t))


def savers_with(
    r: float,
    gamma: float,
    b: float,
    death: float,
    kappa: float,
    size: float,
    sigma: float,
    rho: float,
) -> Known:
    """Utility is exponential, and income is Z + b m. Consumption is r x + h0 + h1 Z + h2 m."""
    agents = Diffusion(
        parameters={"income": 0.0, "m": 0.0},
        states={"x": (-np.inf, np.inf)},
        focus={"x": (-4.0, 4.0)},
        controls={"c": Control(rule=lambda v_x: -np.log(v_x) / gamma)},
        drift={"x": lambda x, income, m, c: r * x + income + b * m - c},
        volatility={"x": sigma},
        payoff=lambda c: -np.exp(-gamma * c) / gamma,
        discount=rho,
        death=death,
        entry=Point({"x": 0.0}, death),
    )
    model = Fluctuations(
        Equilibrium(agents, {"m": (-30.0, 30.0)}, {"mean": lambda m, mean_x: m - mean_x}),
        states={"Z": LINE},
        paths={"income": lambda Z: Z},
        drift={"Z": lambda Z: -kappa * Z},
        volatility={"Z": size},
    ).along(horizon := float(round(20 / kappa)))
    h2 = np.roots([1, r - b + death, -r * b]).real.max()
    h1, decay = (r + h2) / (r + h2 + kappa), h2 + death - b
    without_risk = (rho + death - r - (gamma * r * sigma) ** 2 / 2) / (gamma * (r + h2))
    h0 = without_risk - gamma * (h1 * size) ** 2 / 2 / (r + h2)
    law, Z = _Mean(-h0, 1 - h1, decay, kappa), _shock_of(model)
    m = law.path(model, -without_risk / decay)

    def c(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return r * x + h0 + h1 * Z(t) + h2 * m(t)

    return Known(
        model,
        lambda t, x: -np.exp(-gamma * c(t, x)) / (gamma * r),
        scalars=law.moments(0.0, size**2 / (2 * kappa)),
        fields={"c": c},
        series={"m": m},
        invariants=law.along_lags(horizon),
    )


def savers(rng: Rng) -> Known:
    """Aggregate risk makes them save more."""
    low, high = (
        [0.04, 1, -0.02, 0.04, 0.1, 0.03, 0.3, 0],
        [0.08, 3, 0.03, 0.1, 0.6, 0.12, 0.7, 0.02],
    )
    while True:
        known = savers_with(*rng.uniform(low, high))
        if abs(known.scalars["m_mean"]) > LEAST_MEAN:
            return known


def conformists(rng: Rng) -> Known:
    """A linear-quadratic game. Agents steer toward Z + b m, where Z has two regimes."""
    q, b, sigma, rho, up, down, gap = rng.uniform(
        [0.1, -0.5, 0.1, 0.03, 0.05, 0.05, 0.05], [1, 0.6, 0.5, 0.15, 0.4, 0.4, 0.5]
    )
    agents = Diffusion(
        parameters={"goal": 1.0, "m": 1.0},
        states={"x": LINE},
        focus={"x": (-1.0, 3.0)},
        controls={"u": Control(rule=lambda v_x: v_x)},
        drift={"x": lambda u: u},
        volatility={"x": sigma},
        payoff=lambda x, u, goal, m: -(u**2 + q * (x - goal - b * m) ** 2) / 2,
        discount=rho,
    )
    kappa = up + down
    model = Fluctuations(
        Equilibrium(agents, {"m": (0.0, 5.0)}, {"mean": lambda m, mean_x: m - mean_x}),
        states={"Z": Regimes([1, 1 + gap], [[0, up], [down, 0]])},
        paths={"goal": lambda Z: Z},
    ).along(horizon := float(round(20 / kappa)))
    # The policy is u = -pull x + h0 + h1 Z + h2 m.
    pull, mean = np.roots([1, rho, -q]).max(), 1 + gap * up / kappa
    h2 = np.roots([1, -rho - 2 * pull, q * b]).min()
    h1 = q / (rho + pull + kappa - h2)
    h0 = h1 * kappa * mean / (rho + pull - h2)
    law, Z = _Mean(h0, h1, pull - h2, kappa), _shock_of(model)
    moments = law.moments(mean, gap**2 * up * down / kappa**2)
    m = law.path(model, moments["m_mean"])
    return Known(
        model,
        scalars=moments,
        fields={"u": lambda t, x: h0 + h1 * Z(t) + h2 * m(t) - pull * x},
        series={"m": m},
        invariants=law.along_lags(horizon),
    )


FAMILIES = alike(CLOSED_FORM, [savers, conformists], kind="fluctuations")
