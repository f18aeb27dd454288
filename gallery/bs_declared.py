"""The paper's second model, as a system in levels, with no solver code of its own.

Source: Brunnermeier and Sannikov (2014), as in Fan et al. (2025)

eta is the experts' share of wealth, q the price of capital, and theta_hat the reciprocal of the
experts' marginal value of wealth. Both rise from eta = 0 like a power below one, so that end is
singular. `bs` is the same model, solved by shooting, and is its check.
"""

import numpy as np

from macropinn import models
from macropinn.models import Parameter


def lowest_price(a_low: float, r: float, delta_low: float, kappa: float) -> float:
    """That at which households would hold all capital for ever."""
    middle = 1 + kappa * (r + delta_low)
    return middle - np.sqrt(middle**2 - 1 - 2 * kappa * a_low)


def hump(share: np.ndarray) -> np.ndarray:
    """A shape for the guess: it rises from zero to one, and ends flat."""
    return share * (2 - share)


def experts_share(
    eta: np.ndarray, q: np.ndarray, q_eta: np.ndarray, risk: np.ndarray
) -> np.ndarray:
    """Of capital. Below one, their advantage just pays for the risk that they bear."""
    slope = q_eta / q
    return np.minimum(1, eta + 2 / (2 * slope + risk + np.sqrt(np.abs(risk * (risk + 4 * slope)))))


model = models.System(
    parameters={
        "a": Parameter(0.11, low=0, about="experts' productivity"),
        "a_low": Parameter(0.05, about="households' productivity", aliases=["a_"]),
        "rho": Parameter(0.06, low=0, about="experts' discount rate"),
        "r": Parameter(0.05, low=0, about="households' discount rate"),
        "sigma": Parameter(0.025, low=0, about="volatility of capital"),
        "delta": Parameter(0.03, about="experts' depreciation rate"),
        "delta_low": Parameter(0.08, about="households' depreciation rate", aliases=["delta_"]),
        "kappa": Parameter(10.0, low=0, about="cost of adjusting capital"),
    },
    states={"eta": (0.0, lambda eta_star: eta_star)},
    scalars={"eta_star": 0.4},
    unknowns={
        "q": lambda eta, eta_star, q_low: q_low + 0.9 * np.sqrt(hump(eta / eta_star)),
        "theta_hat": lambda eta, eta_star: hump(eta / eta_star),
    },
    define={
        "q_low": lowest_price,
        "Phi": lambda q, kappa: (q - 1) / kappa,
        "payout": lambda q, Phi, a, kappa: (a - Phi - kappa * Phi**2 / 2) / q,
        "advantage": lambda q, a, a_low, delta, delta_low: (a - a_low) / q + delta_low - delta,
        "risk": lambda theta_hat, theta_hat_eta, advantage, sigma: (
            sigma**2 * theta_hat_eta / (theta_hat * advantage)
        ),
        "psi": experts_share,
        "vol": lambda eta, psi, q, q_eta, sigma: (
            (psi - eta) * sigma / (1 - (psi - eta) * q_eta / q)
        ),
        "s_q": lambda vol, q, q_eta: vol * q_eta / q,
        "s_theta": lambda vol, theta_hat, theta_hat_eta: -vol * theta_hat_eta / theta_hat,
        "motion": lambda eta, vol, s_q, s_theta, payout, psi, sigma, delta, delta_low: (
            -vol * (sigma + s_q + s_theta) + eta * (payout + (1 - psi) * (delta_low - delta))
        ),
        "mu_q": lambda payout, Phi, s_q, s_theta, r, sigma, delta: (
            r - payout - Phi + delta - sigma * s_q - s_theta * (sigma + s_q)
        ),
    },
    equations={
        "q": lambda q, q_eta, q_etaeta, vol, motion, mu_q: (
            vol**2 / 2 * q_etaeta + motion * q_eta - mu_q * q
        ),
        "theta_hat": lambda theta_hat, theta_hat_eta, theta_hat_etaeta, vol, motion, rho, r: (
            vol**2 / 2 * (theta_hat_etaeta - 2 * theta_hat_eta**2 / theta_hat)
            + motion * theta_hat_eta
            + (rho - r) * theta_hat
        ),
    },
    boundaries={
        "eta": (
            {"q": lambda q, q_low: q - q_low, "theta_hat": lambda theta_hat: theta_hat},
            {"q": lambda q_eta: q_eta, "theta_hat": lambda theta_hat: theta_hat - 1},
        )
    },
    conditions={"flat": lambda theta_hat_eta, eta_star: theta_hat_eta(eta_star)},
    drift={"eta": lambda motion: motion},
    volatility={"eta": lambda vol: vol},
    moments={"mean_productivity": lambda psi, a, a_low: psi * a + (1 - psi) * a_low},
)
