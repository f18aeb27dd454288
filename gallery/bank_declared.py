"""The economy of `bank`, declared like any other, with no solver of its own.

Source: Fan et al. (2025)

A bank has equity e and productivity z, and lends up to phi times its equity. It may exit with that
equity. The loan rate r_l and the flow of entrants m clear the loan market and balance entry.
"""

import math

import numpy as np

from macropinn import models
from macropinn.models import Parameter

WALL = models.Slope(0)


def entrants(e: np.ndarray, z: np.ndarray, m: float, **p: float) -> np.ndarray:
    """Even in equity up to e_bar, and normal in productivity within its range."""
    spread = math.sqrt(2) * p["sigma_psi"]
    low, high = (math.erf((p[end] - p["z_mean"]) / spread) for end in ("z_min", "z_max"))
    bell = np.exp(-(((z - p["z_mean"]) / spread) ** 2)) / (math.sqrt(math.pi) * spread)
    return m * (e <= p["e_bar"]) / (p["e_bar"] - p["e_min"]) * bell * 2 / (high - low)


banks = models.Diffusion(
    parameters={
        **models.Bank().parameter_table,
        "r_l": Parameter(1.0, about="loan rate"),
        "m": Parameter(1.0, low=0, about="flow of entrants"),
    },
    states={
        "e": (lambda e_min: e_min, lambda e_max: e_max),
        "z": (lambda z_min: z_min, lambda z_max: z_max),
    },
    define={
        "labor": lambda e, z, r_l, r, alpha, w, phi: np.minimum(
            ((r_l - r) * z * alpha / w) ** (1 / (1 - alpha)), (phi * e / z) ** (1 / alpha)
        ),
        "lent": lambda z, labor, alpha: z * labor**alpha,
        "profit": lambda e, lent, labor, r_l, r, w, c_f: (
            2 * (r_l - r) * lent + r * e - 2 * w * labor - c_f
        ),
        "payout": lambda e, lent, kappa, phi: kappa * (phi * e - lent),
    },
    drift={
        "e": lambda profit, payout: profit - payout,
        "z": lambda z, z_reversion, z_mean: -z_reversion * (z - z_mean),
    },
    volatility={"z": lambda sigma: sigma},
    payoff=lambda profit, payout: profit + payout,
    discount=lambda r: r,
    exit_value=lambda e: e,
    entry=entrants,
    boundaries={"e": (models.Value(lambda e: e), WALL), "z": (WALL, WALL)},
    moments={
        "mean_equity": lambda e: e,
        "mean_productivity": lambda z: z,
        "mean_leverage": lambda lent, e: lent / e,
        "mean_labor": lambda labor: labor,
        "mean_loans": lambda lent: lent,
    },
)
model = models.Equilibrium(
    banks,
    prices={
        "r_l": (lambda r: r, lambda r, beta, D0, epsilon: r + beta / D0**epsilon),
        "m": (1e-4, 1e3),
    },
    conditions={
        "loan_market": lambda r_l, r, mass, mean_loans, beta, D0, epsilon: np.log(
            mass * mean_loans / ((beta / (r_l - r)) ** (1 / epsilon) - D0)
        ),
        "entry": lambda m, m_bar, beta_M, entrant_value, c_e: (
            entrant_value - c_e - np.log(m / m_bar) / beta_M
        ),
    },
)
