"""Brunnermeier and Sannikov (2014), in the notation of Fan et al. (2025, section 4).

The state is the experts' wealth share eta. The equations are written in t = log eta, with

    premium = q - q_low,   q_slope = d log(premium) / dt,   theta_slope = -d log(theta) / dt.

Both slopes stay finite as eta goes to zero, where q' and theta do not, and working with the
premium keeps its digits when it is far below q_low.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from . import paper
from .arrays import Array, maximum, where
from .builtin import Builtin, parameter
from .contract import Answer, Outline
from .errors import NoEquilibrium
from .parameters import NON_NEGATIVE, Values
from .quadrature import running_integral

LABELS = {
    "eta": "experts' wealth share",
    "q": "price of capital",
    "theta_hat": "reciprocal of the experts' marginal value of wealth",
    "psi": "experts' share of capital",
    "f": "stationary density of eta",
    "drift_eta": "drift of eta",
    "volatility_eta": "volatility of eta",
    "eta_star": "payout boundary",
    "q_star": "price of capital at the payout boundary",
    "q_low": "price of capital without experts",
    "eta_psi": "wealth share at which experts hold all capital",
    "price_volatility": "standard deviation of q over its mean",
}


class BrunnermeierSannikov(Builtin):
    """Experts and households hold capital, whose price follows the experts' wealth share.

    Source: Brunnermeier and Sannikov (2014)

    Its equations are in the manual's page on the models.

    Args:
        a: Experts' productivity.
        a_low: Households' productivity.
        rho: Experts' discount rate.
        r: Households' discount rate.
        sigma: Volatility of capital.
        delta: Experts' depreciation rate.
        delta_low: Households' depreciation rate.
        kappa: Investment adjustment cost.

    Example:
        >>> round(float(fd.solve(models.BrunnermeierSannikov())["eta_star"]), 4)
        0.3648
    """

    name = kind = "bs"
    published = paper.BS
    moment_names = ("mean_productivity", "price_volatility")
    orderings = (("a_low", "<", "a"), ("r", "<", "rho"), ("delta", "<=", "delta_low"))

    a: float = parameter(0.11, "experts' productivity")
    a_low: float = parameter(0.05, "households' productivity", NON_NEGATIVE, alias="a_")
    rho: float = parameter(0.06, "experts' discount rate")
    r: float = parameter(0.05, "households' discount rate")
    sigma: float = parameter(0.025, "volatility of capital")
    delta: float = parameter(0.03, "experts' depreciation rate", NON_NEGATIVE)
    delta_low: float = parameter(
        0.08, "households' depreciation rate", NON_NEGATIVE, alias="delta_"
    )
    kappa: float = parameter(10.0, "investment adjustment cost")

    @property
    def outline(self) -> Outline:
        return Outline(
            box={"eta": (0.0, 1.0)},
            fields=("q", "theta_hat", "psi", "f", "drift_eta", "volatility_eta"),
            graded=("q", "theta_hat", "psi"),
            shown=("q", "theta_hat", "psi", "f"),
            scalars=("eta_star",),
            moments=self.moment_names,
            labels=LABELS,
            density="f",
            reciprocals={"theta": "theta_hat"},
            free_ends={"eta": "eta_star"},
            open_starts=("eta",),
        )

    def safer_start(self, values: Mapping[str, float]) -> dict[str, float]:
        """An `a` at which capital has no first-best price moves to where it safely has one."""
        p = self.substitute(**values)
        ceiling = productivity_ceiling(p, p.r + p.delta)
        if "a" in values and p.a > ceiling > p.a_low:
            return dict(values) | {"a": p.a_low + 0.8 * (ceiling - p.a_low)}
        return dict(values)

    def implied_scalars(
        self, answer: Answer, borrowed: Mapping[str, float]
    ) -> tuple[dict[str, float], list[str]]:
        eta = answer.axes["eta"]
        kept = (eta > 0) & (eta <= answer.scalars.get("eta_star", np.inf))
        eta, fields = eta[kept], {name: x[kept] for name, x in answer.fields.items()}
        if {"q", "theta_hat"} <= fields.keys() and eta.size > 2:
            premium = fields["q"] - q_low(self)
            premium = np.where(premium == 0, 1e-12, premium)
            q_slope, theta_slope = (
                eta * np.gradient(x, eta, edge_order=2) / x for x in (premium, fields["theta_hat"])
            )
            local = dynamics(self, eta, premium, q_slope, theta_slope, fields.get("psi"))
            log_flux = running_integral(np.nan_to_num(local.density_rate)[::-1], np.log(eta)[::-1])
            density = np.exp(log_flux[::-1]) / (eta * local.s_eta) ** 2
            fields = {"psi": local.psi, "f": density} | fields
        if not {"q", "psi", "f"} <= fields.keys() or missing_density(self):
            return {}, []
        masses = Answer({"eta": eta}, fields, {}).masses("f")
        return moments(self, fields["q"], fields["psi"], masses), []


class Dynamics(NamedTuple):
    """The equilibrium at one state."""

    psi: Array
    """Experts' share of capital."""
    uncapped_psi: Array
    mu_eta: Array
    s_eta: Array
    q_slope_rate: Array
    """d q_slope / dt, as the equation for q'' requires."""
    theta_slope_rate: Array
    """d theta_slope / dt, as the equation for theta'' requires."""
    density_rate: Array
    """d/dt of log(f (eta s_eta)^2), for the stationary density f."""


def price_discriminant(p: Values, productivity: Array, required_return: Array) -> Array:
    """Negative when capital held for ever at this required return has no finite price."""
    return (1 + p.kappa * required_return) ** 2 - 1 - 2 * p.kappa * productivity


def q_low(p: Values) -> Array:
    """The price of capital when households hold all of it for ever."""
    required = p.r + p.delta_low
    return 1 + p.kappa * required - price_discriminant(p, p.a_low, required) ** 0.5


def expert_advantage(p: Values, q: Array) -> Array:
    """Lambda: the experts' return on capital less the households'."""
    return (p.a - p.a_low) / q + p.delta_low - p.delta


def dividend_yield(p: Values, q: Array) -> Array:
    """The experts' output net of investment, over the price of capital."""
    growth = (q - 1) / p.kappa
    return (p.a - growth - p.kappa * growth**2 / 2) / q


def dynamics(
    p: Values,
    eta: Array,
    premium: Array,
    q_slope: Array,
    theta_slope: Array,
    held_psi: Array = None,
) -> Dynamics:
    """Portfolio choice, the law of motion of eta, and the two second-order equations.

    With `held_psi`, experts hold that share of capital, whether or not it is their best choice.
    """
    floor = q_low(p)
    q = floor + premium
    elasticity = q_slope * premium / q
    advantage = expert_advantage(p, q)

    # With x = psi/eta - 1, indifference reads Lambda (1 - x elasticity)^2 = sigma^2 theta_slope x.
    risk = maximum(p.sigma**2 * theta_slope / advantage, 1e-30)
    rising = maximum(elasticity, 0.0)
    uncapped = 1 / (rising + risk / 2 + (risk * (rising + risk / 4)) ** 0.5)
    capped = uncapped >= 1 / eta - 1
    leverage = where(capped, 1 / eta - 1, uncapped)
    psi = where(capped, 1.0, eta * (1 + leverage))
    if held_psi is not None:
        psi, leverage, capped = held_psi, held_psi / eta - 1, eta > 0

    return_volatility = p.sigma / (1 - leverage * elasticity)
    s_eta = leverage * return_volatility
    s_theta = -theta_slope * s_eta
    mu_eta = (
        -s_eta * (return_volatility + s_theta)
        + dividend_yield(p, q)
        + (1 - psi) * (p.delta_low - p.delta)
    )

    # mu_q q / premium. The households' shortfall of return has q_low as a root, so it factors.
    shortfall = (2 * (1 + p.kappa * (p.r + p.delta_low)) - floor - q) / (2 * p.kappa)
    rent = where(capped, advantage + s_theta * return_volatility, 0.0)
    price_drift = shortfall - p.sigma * q_slope * s_eta - rent * q / premium

    diffusion = s_eta**2 / 2
    return Dynamics(
        psi,
        eta * (1 + uncapped),
        mu_eta,
        s_eta,
        (price_drift - q_slope * mu_eta) / diffusion + q_slope * (1 - q_slope),
        theta_slope * (1 + theta_slope) - (p.rho - p.r + theta_slope * mu_eta) / diffusion,
        mu_eta / diffusion,
    )


def moments(p: Values, q: Array, psi: Array, masses: Array) -> dict[str, Array]:
    """Both moments, from unnormalised probabilities of the states."""
    shares = masses / masses.sum()
    mean_price = (shares * q).sum()
    return {
        "mean_productivity": (shares * (psi * p.a + (1 - psi) * p.a_low)).sum(),
        "price_volatility": (shares * (q - mean_price) ** 2).sum() ** 0.5 / mean_price,
    }


def missing_density(p: Values) -> str | None:
    """Why eta has no stationary density, or None if it has one."""
    left, right = 2 * (p.rho - p.r) * p.sigma**2, expert_advantage(p, q_low(p)) ** 2
    if left < right:
        return None
    return (
        f"There is no stationary density, and so no moments: eta sinks to zero, because "
        f"2 (rho - r) sigma^2 = {left:.3g} is not below Lambda(q_low)^2 = {right:.3g}."
    )


def productivity_ceiling(p: Values, required_return: Array) -> Array:
    """The highest productivity at which capital has a finite price."""
    return price_discriminant(p, 0.0, required_return) / (2 * p.kappa)


def require_finite_prices(p: Values) -> None:
    """Raise `NoEquilibrium` if capital has no finite value to households or to experts."""
    for holder, name, required in (
        ("experts", "a", p.rho + p.delta),
        ("households", "a_low", p.r + p.delta_low),
    ):
        ceiling = productivity_ceiling(p, required)
        if getattr(p, name) >= ceiling:
            raise NoEquilibrium(
                f"No equilibrium: at {name} = {getattr(p, name):g} capital has no finite value to "
                f"{holder}. With the other parameters as they are, {name} must be below "
                f"{ceiling:.4g}."
            )
