"""From a solution of the Brunnermeier-Sannikov equations, by any method, to its fields."""

from collections.abc import Callable

import numpy as np

from . import bs
from .bs import BrunnermeierSannikov
from .contract import Answer
from .quadrature import gauss_rule

Profile = Callable[[np.ndarray], np.ndarray]
"""log eta -> rows of premium, q_slope, theta_hat, theta_slope and log(f (eta s_eta)^2)."""

SMALLEST_SHARE = 1e-10
"""The first node of a dataset, over eta*."""


def eta_nodes(lowest: float, eta_star: float, eta_psi: float) -> np.ndarray:
    """Nodes on (0, eta*] between which linear interpolation is good to about 1e-7."""
    shares = np.concatenate(
        [
            np.geomspace(SMALLEST_SHARE, 5e-5, 300, endpoint=False),
            np.geomspace(5e-5, 0.05, 3500, endpoint=False),
            np.linspace(0.05, 1, 9501),
        ]
    )
    nodes = eta_star * shares[eta_star * shares >= lowest]
    # psi has a kink at eta_psi, so the nearest inner node moves there.
    if nodes[0] < eta_psi < eta_star:
        nodes[1 + np.argmin(np.abs(nodes[1:-1] - eta_psi))] = eta_psi
    return nodes


def fields_at(
    model: BrunnermeierSannikov, profile: Profile, log_eta: np.ndarray
) -> dict[str, np.ndarray]:
    premium, q_slope, theta_hat, theta_slope, log_flux = profile(log_eta)
    eta = np.exp(log_eta)
    local = bs.dynamics(model, eta, premium, q_slope, theta_slope)
    with np.errstate(over="ignore"):
        return {
            "q": bs.q_low(model) + premium,
            "theta_hat": theta_hat,
            "psi": local.psi,
            "f": np.exp(np.minimum(log_flux, 300)) / (eta * local.s_eta) ** 2,
            "drift_eta": eta * local.mu_eta,
            "volatility_eta": eta * local.s_eta,
        }


def _masses(
    model: BrunnermeierSannikov, profile: Profile, edges: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    log_eta, weights = gauss_rule(edges, 4)
    fields = fields_at(model, profile, log_eta)
    # Below the first edge f is a power of eta, which holds real mass when f barely exists.
    power = 2 * fields["drift_eta"][0] * np.exp(log_eta[0]) / fields["volatility_eta"][0] ** 2 - 1
    if power > 0:
        weights[0] += np.exp(power * (edges[0] - log_eta[0])) / power
    return weights * np.exp(log_eta) * fields["f"], fields


def bs_scalars(
    model: BrunnermeierSannikov, profile: Profile, edges: np.ndarray, eta_psi: float
) -> dict[str, float]:
    """The scalars. `edges` cut log eta, up to log eta*, into pieces on which all is smooth."""
    scalars = {
        "eta_star": np.exp(edges[-1]),
        "q_star": fields_at(model, profile, edges[-1:])["q"][0],
        "q_low": bs.q_low(model),
        "eta_psi": eta_psi,
    }
    if bs.missing_density(model) is None:
        masses, fields = _masses(model, profile, edges)
        scalars |= bs.moments(model, fields["q"], fields["psi"], masses)
    return {name: float(value) for name, value in scalars.items()}


def bs_answer(
    model: BrunnermeierSannikov, profile: Profile, edges: np.ndarray, eta_psi: float
) -> Answer:
    eta = eta_nodes(np.exp(edges[0]), np.exp(edges[-1]), eta_psi)
    fields = fields_at(model, profile, np.log(eta))
    missing = bs.missing_density(model)
    if missing:
        del fields["f"]
    else:
        fields["f"] /= _masses(model, profile, edges)[0].sum()
    scalars = bs_scalars(model, profile, edges, eta_psi)
    return Answer({"eta": eta}, fields, scalars, [missing] if missing else [], missing)
