"""Industry equilibrium of banks with entry and exit (Fan et al., 2025, section 3).

A bank has equity e and productivity z. Every function takes the parameters as `p`.
"""

import math
from collections.abc import Mapping

import numpy as np

from . import paper
from .arrays import Array, exp, log, maximum, minimum, normal_cdf, where
from .builtin import Builtin, parameter
from .contract import Answer, Outline
from .declared.diffusion import Diffusion
from .errors import InputError
from .parameters import FINITE, NON_NEGATIVE, Range, Values
from .quadrature import cumulative, trapezoid_weights

LABELS = {
    "e": "equity",
    "z": "productivity",
    "drift_e": "drift of equity",
    "r_l": "loan rate",
    "m": "flow of entrants",
    "loans": "total loans",
}


class Bank(Builtin):
    """Banks with entry and exit, and the loan rate that clears their market.

    Source: Fan et al. (2025)

    Its equations are in the manual's page on the models.

    Args:
        alpha: Labor share.
        phi: Leverage cap.
        kappa: Payout rate.
        r: Policy rate.
        w: Wage.
        c_f: Fixed cost.
        c_e: Entry cost.
        m_bar: Entry scale.
        beta_M: Entry elasticity; inf is free entry.
        e_bar: Entrants' top equity.
        sigma_psi: Spread of entrants' productivity.
        beta: Loan demand scale.
        epsilon: Loan demand exponent.
        D0: Loan demand shift.
        sigma: Volatility of productivity.
        z_reversion: Mean reversion of productivity.
        z_mean: Mean of productivity.
        e_min: Lowest equity.
        e_max: Highest equity.
        z_min: Lowest productivity.
        z_max: Highest productivity.

    Example:
        >>> models.Bank(alpha=0.32).replace(c_f=0.025).alpha
        0.32
    """

    name = kind = "bank"
    published = paper.BANK
    moment_names = ("mean_equity", "mean_productivity", "mean_leverage", "mean_labor")
    orderings = (("e_min", "<", "e_bar"), ("e_bar", "<=", "e_max"), ("z_min", "<", "z_max"))

    alpha: float = parameter(0.3, "labor share", Range(0, 1))
    phi: float = parameter(10.0, "leverage cap")
    kappa: float = parameter(0.005, "payout rate", NON_NEGATIVE)
    r: float = parameter(0.03, "policy rate")
    w: float = parameter(1.0, "wage")
    c_f: float = parameter(0.03, "fixed cost", NON_NEGATIVE)
    c_e: float = parameter(0.1, "entry cost")
    m_bar: float = parameter(0.1, "entry scale")
    beta_M: float = parameter(
        1000.0, "entry elasticity; inf is free entry", Range(closed_high=True)
    )
    e_bar: float = parameter(0.15, "entrants' top equity")
    sigma_psi: float = parameter(2.45, "spread of entrants' productivity")
    beta: float = parameter(0.05, "loan demand scale")
    epsilon: float = parameter(1.0, "loan demand exponent")
    D0: float = parameter(1.0, "loan demand shift")
    sigma: float = parameter(0.08, "volatility of productivity")
    z_reversion: float = parameter(0.005, "mean reversion of productivity", NON_NEGATIVE)
    z_mean: float = parameter(5.0, "mean of productivity", FINITE)
    e_min: float = parameter(0.01, "lowest equity")
    e_max: float = parameter(1.2, "highest equity")
    z_min: float = parameter(0.2, "lowest productivity")
    z_max: float = parameter(10.0, "highest productivity")

    @property
    def outline(self) -> Outline:
        return Outline(
            box=box(self),
            fields=("v", "g", "g_c", "exits", "labor", "drift_e"),
            graded=("v", "g_c"),
            shown=("v", "g", "g_c"),
            scalars=("r_l", "m"),
            moments=self.moment_names,
            labels=LABELS,
        )

    def implied_scalars(
        self, answer: Answer, borrowed: Mapping[str, float]
    ) -> tuple[dict[str, float], list[str]]:
        if "g" not in answer.fields:
            return {}, []
        e, z = np.ix_(answer.axes["e"], answer.axes["z"])
        r_l = np.float64(answer.scalars.get("r_l", borrowed.get("r_l", np.nan)))
        masses = answer.masses() * (e > 0) * (z > 0)
        found = moments(self, np.abs(e) + 1e-300, np.abs(z) + 1e-300, r_l, masses)
        lent = "r_l" not in answer.scalars and "r_l" in borrowed
        notes = ["It gives no r_l, so its leverage and labor use the other solution's."] * lent
        return {name: found[name] for name in self.moment_names}, notes

    def at_rate(self, r_l: float, m: float = 1.0) -> Diffusion:
        """One bank's problem at a given loan rate, with a flow m of entrants."""
        if not r_l > self.r:
            raise InputError(f"r_l = {r_l} is out of range: it must be above r = {self.r:g}.")
        return Diffusion(
            states=box(self),
            discount=self.r,
            payoff=lambda e, z: flows(self, e, z, r_l)[0],
            drift={"e": lambda e, z: drift_e(self, e, z, r_l), "z": lambda z: drift_z(self, z)},
            volatility={"z": self.sigma},
            exit_value=lambda e: e,
            entry=lambda e, z: m * entrant_density(self, e, z),
            boundaries={"e": ("absorb", "reflect")},
        )


def desired_loans(p: Values, z: Array, r_l: Array) -> Array:
    """Loans of a bank that the leverage cap does not bind."""
    return z * ((r_l - p.r) * z * p.alpha / p.w) ** (p.alpha / (1 - p.alpha))


def loans(p: Values, e: Array, z: Array, r_l: Array) -> Array:
    return minimum(desired_loans(p, z, r_l), p.phi * e)


def labor(p: Values, e: Array, z: Array, r_l: Array) -> Array:
    # Each power is taken along one axis, which spares a grid most of the cost.
    power = 1 / p.alpha
    return minimum((desired_loans(p, z, r_l) / z) ** power, (p.phi * e) ** power / z**power)


def flows(p: Values, e: Array, z: Array, r_l: Array) -> tuple[Array, Array]:
    """The HJB's payoff (profit plus payout) and the drift of equity (profit less payout)."""
    lent = loans(p, e, z, r_l)
    profit = 2 * (r_l - p.r) * lent + p.r * e - 2 * p.w * labor(p, e, z, r_l) - p.c_f
    payout = p.kappa * (p.phi * e - lent)
    return profit + payout, profit - payout


def drift_e(p: Values, e: Array, z: Array, r_l: Array) -> Array:
    return flows(p, e, z, r_l)[1]


def gain_from_staying(p: Values, e: Array, z: Array, r_l: Array) -> Array:
    """The flow from staying a moment longer rather than exiting now: payoff + A e - r e."""
    payoff, drift = flows(p, e, z, r_l)
    return payoff + drift - p.r * e


def box(p: Values) -> dict[str, tuple[float, float]]:
    return {"e": (p.e_min, p.e_max), "z": (p.z_min, p.z_max)}


def drift_z(p: Values, z: Array) -> Array:
    return -p.z_reversion * (z - p.z_mean)


def entrant_equity_density(p: Values, e: Array) -> Array:
    return where(e <= p.e_bar, 1 / (p.e_bar - p.e_min), 0.0)


def mean_entrant_equity(p: Values) -> Array:
    return (p.e_min + p.e_bar) / 2


def entrant_productivity_density(p: Values, z: Array) -> Array:
    low, high = (p.z_min - p.z_mean) / p.sigma_psi, (p.z_max - p.z_mean) / p.sigma_psi
    scale = math.sqrt(2 * math.pi) * p.sigma_psi * (normal_cdf(high) - normal_cdf(low))
    return exp(-0.5 * ((z - p.z_mean) / p.sigma_psi) ** 2) / scale


def entrant_density(p: Values, e: Array, z: Array) -> Array:
    """psi, which integrates to one over the box."""
    return entrant_equity_density(p, e) * entrant_productivity_density(p, z)


def highest_loan_rate(p: Values) -> Array:
    """The rate at which demand for loans falls to zero."""
    return p.r + p.beta / p.D0**p.epsilon


def loan_demand(p: Values, r_l: Array) -> Array:
    return (p.beta / (r_l - p.r)) ** (1 / p.epsilon) - p.D0


def entry_gap(p: Values, entrant_value: Array, m: Array) -> Array:
    """The entry condition in units of value: zero in equilibrium, for soft and free entry."""
    return entrant_value - p.c_e - log(m / p.m_bar) / p.beta_M


def moments(p: Values, e: Array, z: Array, r_l: Array, masses: Array) -> dict[str, Array]:
    """`loans`, `mass` and the four moments of banks with the given masses at points (e, z)."""
    mass = masses.sum()
    lent = masses * loans(p, e, z, r_l)
    return {
        "loans": lent.sum(),
        "mass": mass,
        "mean_equity": (masses * e).sum() / mass,
        "mean_productivity": (masses * z).sum() / mass,
        "mean_leverage": (lent / e).sum() / mass,
        "mean_labor": (masses * labor(p, e, z, r_l)).sum() / mass,
    }


def cleared(p: Values, r_l: Array, unit: dict[str, Array]) -> dict[str, Array]:
    """All scalars, from the `moments` of a unit flow of entrants: m clears the loan market."""
    m = loan_demand(p, r_l) / unit["loans"]
    return {"r_l": r_l, "m": m} | unit | {name: m * unit[name] for name in ("loans", "mass")}


def constrained_drift_slopes(p: Values, e: Array, z: Array, r_l: Array) -> tuple[Array, Array]:
    """Derivatives of the drift of equity in e and in z, where the leverage cap binds."""
    marginal_wages = 2 * p.w * labor(p, e, z, r_l) / p.alpha
    return 2 * (r_l - p.r) * p.phi + p.r - marginal_wages / e, marginal_wages / z


def break_even_equity(p: Values, z: Array, r_l: Array) -> Array:
    """Equity below which a constrained bank shrinks and above which it grows.

    The value function nearly jumps across this line, so both families of solvers resolve it.
    Where no constrained bank breaks even, it is the equity at which the cap stops binding.
    The drift is concave in e, so Newton's method rises to the root from the left.
    """
    unconstrained = desired_loans(p, z, r_l) / p.phi
    e = minimum(1e-3 * p.e_min, unconstrained)
    for _ in range(8):
        slope = constrained_drift_slopes(p, e, z, r_l)[0]
        e = minimum(maximum(e - drift_e(p, e, z, r_l) / slope, 1e-3 * p.e_min), unconstrained)
    return e


def answer(
    model: Bank,
    e: np.ndarray,
    z: np.ndarray,
    *,
    v: np.ndarray,
    g: np.ndarray,
    exits: np.ndarray,
    scalars: Mapping[str, float],
) -> Answer:
    """A solution by any method, with the fields that follow from it."""
    column, r_l = e[:, None], scalars["r_l"]
    fields = {
        "v": v,
        "g": g,
        "g_c": cumulative(g, (e, z)),
        "exits": exits.astype(np.int8),
        "labor": labor(model, column, z, r_l),
        "drift_e": drift_e(model, column, z, r_l),
    }
    return Answer({"e": e, "z": z}, fields, scalars, _pile_up(g, e, z))


def _pile_up(g: np.ndarray, e: np.ndarray, z: np.ndarray) -> list[str]:
    """A caveat if the box holds back more than a thousandth of the banks."""
    along_e, cells = g @ trapezoid_weights([z]), trapezoid_weights([e])
    share = (along_e[-1] - along_e[-2]) * cells[-1] / (along_e @ cells)
    caveat = (
        f"{share:.1%} of the banks pile up at e_max = {e[-1]:g}, so the box distorts the answer. "
        "Raise e_max to see by how much."
    )
    return [caveat] if share > 1e-3 else []
