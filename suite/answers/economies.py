"""Two published economies as `System`s: one with two roots, and one with a singular end."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from ... import fd
from ...models import BrunnermeierSannikov, System
from ...models.arrays import Array
from ..known import Exact, Known, Rng, alike, between
from ..signatures import combined, named

NODES, STRETCH = 100, 8.0
"""Chebyshev nodes in asinh(x sinh(STRETCH)), since the functions turn sharply beside zero.

Half as many nodes again move the answer by under 1e-8.
"""


def backward_in_time(model: System) -> dict[str, Exact]:
    """The root that u_t = equations(u) reaches from the guess, on (0, 1) with no end conditions.

    Each implicit step is linearised once, and the steps grow until they are Newton's.
    """
    nodes, top = STRETCH * (1 - np.cos(np.linspace(0, np.pi, NODES))) / 2, np.sinh(STRETCH)
    x, basis = np.sinh(nodes) / top, BarycentricInterpolator(nodes, np.eye(NODES), rng=0)
    first = basis.derivative(nodes) * (top / np.cosh(nodes))[:, None]
    names, derivatives = (
        list(model.unknowns),
        {"": np.eye(NODES), "_x": first, "_xx": first @ first},
    )

    def equations(terms: Mapping[str, Array]) -> Array:
        return np.array([model.scope.call(f"equations['{k}']", {"x": x, **terms}) for k in names])

    u = np.ones((len(names), NODES))
    for step in np.geomspace(0.1, 1e6, 60):
        terms = {
            k + suffix: D @ row
            for k, row in zip(names, u, strict=True)
            for suffix, D in derivatives.items()
        }
        # The equations are analytic, so a step of 1e-30 i gives their derivatives exactly.
        columns = [
            sum(
                equations(terms | {k + suffix: terms[k + suffix] + 1e-30j}).imag[..., None]
                * 1e30
                * D
                for suffix, D in derivatives.items()
            )
            for k in names
        ]
        jacobian = np.concatenate(columns, axis=-1).reshape(u.size, u.size)
        change = np.linalg.solve(np.eye(u.size) / step - jacobian, equations(terms).ravel())
        u = u + change.reshape(u.shape)
    if not np.abs(change).max() < 1e-8 * u.min():
        raise RuntimeError("Stepping back in time did not settle.")

    def function(values: Array) -> Exact:
        return lambda x: basis(np.arcsinh(x * top)) @ values

    return dict(zip(names, map(function, u), strict=True))


def overlapping_generations(guesses: Array, gamma_B: float = 10.0, sigma: float = 0.041) -> System:
    """Garleanu and Panageas (2015). x is the share of consumption of the bolder type, A.

    pA and pB are each type's wealth over consumption, and f1 and f2 price two parts of earnings.
    """
    gamma_A, psi_A, psi_B = 1.5, 0.7, 0.05
    rho, death, share_A, mu, labor = 0.001, 0.02, 0.01, 0.02, 0.92
    (size_1, fading_1), (size_2, fading_2) = (30.72, 0.0525), (-30.29, 0.0611)
    scale = death * (size_1 / (death + fading_1) + size_2 / (death + fading_2))
    hedge_A = (1 - gamma_A * psi_A) / (gamma_A * (psi_A - 1))
    hedge_B = (1 - gamma_B * psi_B) / (gamma_B * (psi_B - 1))

    def vol_x(x: Array, gamma: Array, pA: Array, pA_x: Array, pB: Array, pB_x: Array) -> Array:
        hedging = hedge_B * pB_x / pB / gamma_A - hedge_A * pA_x / pA / gamma_B
        return sigma * x * (gamma / gamma_A - 1) / (1 + gamma * x * (1 - x) * hedging)

    def rate(x: Array, mA: Array, mB: Array, pA: Array, pB: Array, human: Array) -> Array:
        newborns = death * ((share_A / pA + (1 - share_A) / pB) * human - 1)
        return rho + (mu - x * mA - (1 - x) * mB - newborns) / (psi_A * x + psi_B * (1 - x))

    def claim(name: str, growth: Any, vol: Any) -> Exact:
        """The pricing equation of a flow with this growth and volatility, over the flow."""

        def residual(
            f: Array,
            f_x: Array,
            f_xx: Array,
            growth: Array,
            vol: Array,
            drift_x: Array,
            vol_x: Array,
            r: Array,
            k: Array,
        ) -> Array:
            slope = drift_x + (vol - k) * vol_x
            return 1 + (growth - r - k * vol) * f + slope * f_x + vol_x**2 / 2 * f_xx

        own = [named(name + suffix) for suffix in ("", "_x", "_xx")]
        return combined(residual, *own, growth, vol, *map(named, ("drift_x", "vol_x", "r", "k")))

    return System(
        states={"x": (0.0, 1.0)},
        unknowns=dict(zip(("pA", "pB", "f1", "f2"), guesses, strict=True)),
        define={
            "gamma": lambda x: 1 / (x / gamma_A + (1 - x) / gamma_B),
            "vol_x": vol_x,
            "sA": lambda pA, pA_x, vol_x: pA_x / pA * vol_x,
            "sB": lambda pB, pB_x, vol_x: pB_x / pB * vol_x,
            "k": lambda x, gamma, sA, sB: (
                gamma * (sigma - x * hedge_A * sA - (1 - x) * hedge_B * sB)
            ),
            "mA": lambda k, sA: k**2 * (1 + psi_A) / (2 * gamma_A) + hedge_A * (k * sA - sA**2 / 2),
            "mB": lambda k, sB: k**2 * (1 + psi_B) / (2 * gamma_B) + hedge_B * (k * sB - sB**2 / 2),
            "human": lambda f1, f2: labor * (size_1 * f1 + size_2 * f2) / scale,
            "r": rate,
            "drift_x": lambda x, r, mA, pA, human, vol_x: (
                x * (psi_A * (r - rho) + mA - mu)
                + death * (share_A / pA * human - x)
                - sigma * vol_x
            ),
        },
        equations={
            "pA": claim(
                "pA",
                lambda r, mA: psi_A * (r - rho) + mA - death,
                lambda k, sA: k / gamma_A + hedge_A * sA,
            ),
            "pB": claim(
                "pB",
                lambda r, mB: psi_B * (r - rho) + mB - death,
                lambda k, sB: k / gamma_B + hedge_B * sB,
            ),
            "f1": claim("f1", mu - death - fading_1, sigma),
            "f2": claim("f2", mu - death - fading_2, sigma),
        },
        drift={"x": lambda drift_x: drift_x},
        volatility={"x": lambda vol_x: vol_x},
        moments={"mean_r": lambda r: r},
    )


def garleanu_panageas(rng: Rng) -> Known:
    """It has two roots. The guess is flat, and anywhere from 1 to 30.

    A little above the published gamma_B = 10 and sigma = 0.041, stepping back in time no longer
    settles on this root. So both are drawn from below.
    """
    level = between(rng, 1, 30)
    guesses = level, level, level**0.73, level**0.73
    model = overlapping_generations(guesses, rng.uniform(9, 10), rng.uniform(0.038, 0.041))
    return Known(model, fields=backward_in_time(model))


def brunnermeier_sannikov(rng: Rng) -> Known:
    """The model `bs` in levels, as a reader of the paper would declare it. h is 1 / theta."""
    bs = BrunnermeierSannikov(sigma=between(rng, 0.02, 0.1), a=rng.uniform(0.1, 0.11))
    a, a_low, rho, r, sigma, kappa = bs.a, bs.a_low, bs.rho, bs.r, bs.sigma, bs.kappa
    extra_wear, shooting = bs.delta_low - bs.delta, fd.solve(bs)
    q_low = float(shooting["q_low"])

    def hump(eta: Array, eta_star: Array) -> Array:
        return eta / eta_star * (2 - eta / eta_star)

    def share(eta: Array, q: Array, q_eta: Array, h: Array, h_eta: Array, edge: Array) -> Array:
        slope, risk = q_eta / q, sigma**2 * h_eta / (h * edge)
        root = np.sqrt(np.abs(risk * (risk + 4 * slope)))
        return np.minimum(1, eta + 2 / (2 * slope + risk + root))

    model = System(
        states={"eta": (0.0, lambda eta_star: eta_star)},
        unknowns={"q": lambda eta, eta_star: q_low + 0.9 * hump(eta, eta_star) ** 0.5, "h": hump},
        scalars={"eta_star": 0.4},
        define={
            "Phi": lambda q: (q - 1) / kappa,
            "payout": lambda q, Phi: (a - Phi - kappa * Phi**2 / 2) / q,
            "edge": lambda q: (a - a_low) / q + extra_wear,
            "psi": share,
            "vol": lambda eta, psi, q, q_eta: (psi - eta) * sigma / (1 - (psi - eta) * q_eta / q),
            "s_q": lambda vol, q, q_eta: vol * q_eta / q,
            "s_theta": lambda vol, h, h_eta: -vol * h_eta / h,
            "motion": lambda eta, vol, s_q, s_theta, payout, psi: (
                -vol * (sigma + s_q + s_theta) + eta * (payout + (1 - psi) * extra_wear)
            ),
            "mu_q": lambda payout, Phi, s_q, s_theta: (
                r - payout - Phi + bs.delta - sigma * s_q - s_theta * (sigma + s_q)
            ),
        },
        equations={
            "q": lambda q, q_eta, q_etaeta, vol, motion, mu_q: (
                vol**2 / 2 * q_etaeta + motion * q_eta - mu_q * q
            ),
            "h": lambda h, h_eta, h_etaeta, vol, motion: (
                vol**2 / 2 * (h_etaeta - 2 * h_eta**2 / h) + motion * h_eta + (rho - r) * h
            ),
        },
        boundaries={
            "eta": (
                {"q": lambda q: q - q_low, "h": lambda h: h},
                {"q": lambda q_eta: q_eta, "h": lambda h: h - 1},
            )
        },
        conditions={"flat": lambda h_eta, eta_star: h_eta(eta_star)},
    )
    # Shooting starts a little above zero, where q is still far from its limit.
    nodes, prices = np.append(0, shooting["eta"]), np.append(q_low, shooting["q"])
    return Known(
        model,
        scalars={"eta_star": float(shooting["eta_star"])},
        fields={"q": lambda eta: np.interp(eta, nodes, prices)},
        precision={"q": shooting["q"].relative_uncertainty},
    )


FAMILIES = [
    *alike("Chebyshev collocation, stepped back in time", [garleanu_panageas], kind="system"),
    *alike("shooting, by the separate solver of `bs`", [brunnermeier_sannikov], kind="system"),
]
