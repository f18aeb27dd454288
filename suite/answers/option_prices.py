"""Prices of options with a last date, by formulas and by quadrature. `left` is the time to it."""

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.special import ndtr

from ...models.arrays import Array
from ...models.quadrature import gauss_rule
from ..known import Exact

BOUNDARY_NODES, BOUNDARY_ROUNDS = 30, 50
"""Doubling either moves an American price by under 1e-8 of the strike."""


def _lower_d(ratio: Array, left: Array, r: float, sigma: float) -> tuple[Array, Array]:
    """Black and Scholes's d_2 for a price over a strike, and the spread that gives d_1."""
    spread = sigma * np.sqrt(np.maximum(left, 1e-300))
    return (np.log(ratio) + r * left) / spread - spread / 2, spread


def black_scholes(kind: str, s: Array, left: Array, K: float, r: float, sigma: float) -> Array:
    """A European "put", "call" or "digital"."""
    (lower, spread), bond = _lower_d(s / K, left, r, sigma), np.exp(-r * left)
    if kind == "digital":
        return bond * ndtr(lower)
    call = s * ndtr(lower + spread) - K * bond * ndtr(lower)
    return call if kind == "call" else call - s + K * bond


def american_put(K: float, r: float, sigma: float, T: float) -> Exact:
    """v(left, s), as the European price plus the interest earned below the exercise boundary B:

        v = put + integral over u < left of r K exp(-r u) N(-d_2(s / B(left - u), u))

    This is Kim's (1990) formula. B solves v = K - B, by a fixed point on Chebyshev nodes in the
    root of the time left, as in Andersen, Lake and Offengeld (2016).
    """
    # With u = left sin(angle)^2, the integrand is smooth in the angle at both ends.
    angles, weights = gauss_rule(np.pi / 2 * np.append(0, np.geomspace(1e-3, 0.5, 10)), 8)
    angles, weights = np.append(angles, np.pi / 2 - angles), np.tile(weights, 2)
    shares, weights = np.sin(angles) ** 2, weights * np.sin(2 * angles)
    roots = np.sqrt(T) * (1 - np.cos(np.linspace(0, np.pi, BOUNDARY_NODES))) / 2
    series = BarycentricInterpolator(roots, np.zeros(roots.size), rng=0)

    def boundary(left: Array) -> Array:
        return K * np.exp(-np.sqrt(np.abs(series(np.sqrt(left)))))

    def interest(s: Array, left: Array, sign: int) -> Array:
        """That earned while the price is above (1) or below (-1) the boundary."""
        u = left[..., None] * shares
        lower, _ = _lower_d(s[..., None] / boundary(left[..., None] - u), u, r, sigma)
        return r * K * left * (np.exp(-r * u) * ndtr(sign * lower) @ weights)

    left = roots[1:] ** 2
    for _ in range(BOUNDARY_ROUNDS):
        lower, spread = _lower_d((edge := boundary(left)) / K, left, r, sigma)
        edge = (K * np.exp(-r * left) * ndtr(lower) + interest(edge, left, 1)) / ndtr(
            lower + spread
        )
        series.set_yi(np.append(0, np.log(edge / K) ** 2))

    def v(left: Array, s: Array) -> Array:
        left, s = np.asarray(left, float), np.asarray(s, float)
        waiting = black_scholes("put", s, left, K, r, sigma) + interest(s, left, -1)
        return np.where(s > boundary(left), waiting, K - s)

    return v


def heston_put(K: float, r: float, pull: float, mean: float, xi: float, link: float) -> Exact:
    """v(left, s, y) under Heston's (1993) variance y, by Lewis's (2001) integral.

    dy = pull (mean - y) dt + xi sqrt(y) dW, with the correlation `link` to the price's shock.
    """
    # The integrand has poles at u = +-i/2, and decays slowly when little variance is left.
    u, weights = gauss_rule(np.append([0, 0.5, 1, 2, 4], np.arange(8, 1601, 8)), 10)
    z = u - 0.5j
    slope = pull - link * xi * 1j * z
    root = np.sqrt(slope**2 + xi**2 * (u**2 + 0.25))
    ratio = (slope - root) / (slope + root)

    def v(left: Array, s: Array, y: Array) -> Array:
        time, fading = left[..., None], np.exp(-root * left[..., None])
        level = (slope - root) * time - 2 * np.log((1 - ratio * fading) / (1 - ratio))
        loading = (slope - root) * (1 - fading) / (1 - ratio * fading)
        characteristic = np.exp((pull * mean * level + loading * y[..., None]) / xi**2)
        waves = np.exp(1j * u * (np.log(s / K) + r * left)[..., None]) * weights / (u**2 + 0.25)
        total = np.einsum("...u,...u->...", characteristic, waves, optimize=True).real
        price = K * np.exp(-r * left) - np.sqrt(s * K * np.exp(-r * left)) * total / np.pi
        return np.where(left > 0, price, np.maximum(K - s, 0))

    return v
