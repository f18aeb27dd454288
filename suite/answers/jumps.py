"""Jumps, impulses and pushes, with closed forms."""

from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import brentq, root

from ... import models
from ...models import Diffusion, Jump, Transition
from ...models.arrays import Array
from ..known import CLOSED_FORM, Known, Rng, alike, around, between
from .brownian import geometric_motion
from .option_prices import black_scholes

MOST_JUMPS = 60
"""In the life of an option. More have a chance below 1e-30."""


def _powers(drift: float, sigma: float, rate: float) -> np.ndarray:
    """The k, in increasing order, at which exp(k x) solves rate u = drift u' + sigma^2 u'' / 2."""
    return np.sort(np.roots([sigma**2 / 2, drift, -rate]))


def menu_cost_answer(model: Diffusion) -> Known:
    """Inside the band, v is a quadratic and two exponentials, and g is two on each side of the
    point of return."""
    mu, sigma, curvature, cost, rho, free = (
        model.to_dict()[x] for x in ("mu", "sigma", "curvature", "cost", "rho", "free")
    )
    rate, k = rho + free, _powers(mu, sigma, rho + free)
    loss = np.polynomial.Polynomial([sigma**2 / rate + 2 * (mu / rate) ** 2, 2 * mu / rate, 1])
    loss *= -curvature / rate

    def u(x: Array, band: np.ndarray, order: int = 0) -> Array:
        """It has no slope on the edges of the band. Each exponential is one on its own edge."""
        ends, x = band[[0, 2]], np.asarray(x)
        slopes = k * np.exp(k * (ends[:, None] - ends))
        weights = np.linalg.solve(slopes, -loss.deriv()(ends))
        return loss.deriv(order)(x) + (k**order * np.exp(k * (x[..., None] - ends))) @ weights

    def gaps(band: np.ndarray) -> list[float]:
        low, best, high = u(band, band)
        return [u(band[1], band, 1) * np.ptp(band), best - cost - low, best - cost - high]

    width = max((6 * cost * sigma**2 / curvature) ** 0.25, (cost * rate / curvature) ** 0.5)
    low, reset, high = band = root(gaps, width * np.array([-1, 0, 1]), tol=1e-13).x
    first, second = _powers(-mu, sigma, free)

    def g(x: Array, edge: float, order: int = 0) -> Array:
        """On one side, scaled to one at the point of return. The order -1 is its integral."""
        one, other = (p**order * np.exp(p * (x - edge)) for p in (first, second))
        return (one - other) / (np.exp(first * (reset - edge)) - np.exp(second * (reset - edge)))

    def below(x: Array) -> Array:
        lower = g(np.clip(x, low, reset), low, -1) - g(low, low, -1)
        return lower + g(np.clip(x, reset, high), high, -1) - g(reset, high, -1)

    mass = below(high)
    squares = sum(abs(quad(lambda y, x=x: y**2 * g(y, x), reset, x)[0]) for x in (low, high))
    return Known(
        model,
        lambda x: u(np.clip(x, low, high), band) + free * u(reset, band) / rho,
        lambda x: below(x) / mass,
        {
            "reprice_threshold_1": low,
            "reprice_threshold_2": high,
            "reprice_rate": sigma**2 / 2 * (g(low, low, 1) - g(high, high, 1)) / mass,
            "x_squared": squares / mass,
        },
        {"reset": lambda x: reset + 0 * x},
    )


def menu_cost(rng: Rng) -> Known:
    model = around(rng, "menu_cost", sigma=2, curvature=3, cost=4, rho=2, free=3)
    mu = between(rng, 0.01, 0.06) * rng.choice([-1, 1])
    return menu_cost_answer(model.replace(mu=mu, x_max=between(rng, 0.6, 3)))


def job_ladder_answer(model: Diffusion) -> Known:
    """The slope of a worker's v is one over the discount and the rate at which the job ends."""
    lam_u, lam_e, sep, b, rho, w_min, w_max = model.to_dict().values()

    def better(w: Array) -> Array:
        return np.clip((w_max - w) / (w_max - w_min), 0, 1)

    def rise(w: Array) -> Array:
        """Of v, from the lowest offer."""
        slope = 1 / (rho + sep + lam_e * better(w))
        gain = (w_max - w_min) / lam_e * np.log(slope * (rho + sep + lam_e))
        return np.where(w < w_min, slope * (w - w_min), gain)

    def search(w: float) -> float:
        """The mean gain from an offer, to one who is as well off as at this wage."""
        lowest = max(w, w_min)
        return quad(lambda y: rise(y) - rise(w), lowest, w_max)[0] / (w_max - w_min)

    least = brentq(lambda w: b + (lam_u - lam_e) * search(w) - w, b - 10, w_max, xtol=1e-14)
    idle, finding = (b + lam_u * search(least)) / rho, lam_u * better(least)
    unemployment, lowest = sep / (sep + finding), max(least, w_min)

    def above(w: float) -> float:
        """The share of workers who earn more."""
        return 1 - (1 - better(w) / better(least)) * sep / (sep + lam_e * better(w))

    wage = lowest + quad(above, lowest, w_max)[0]
    climbing = lam_e * quad(lambda w: 1 - above(w), lowest, w_max)[0] / (w_max - w_min)
    scalars = {
        "unemployment": unemployment,
        "income": unemployment * b + (1 - unemployment) * wage,
        "offer_rate": unemployment * finding + (1 - unemployment) * climbing,
    }
    return Known(model, lambda w, job: idle + job * (rise(w) - rise(least)), scalars=scalars)


def job_ladder(rng: Rng) -> Known:
    """In half the draws, a worker who loses the job also loses the wage, which changes nothing."""
    known = job_ladder_answer(
        around(rng, "job_ladder", lam_u=2, lam_e=2, sep=3, b=1.7, rho=2, w_min=1.5, w_max=1.4)
    )
    if rng.random() < 0.5:
        return known
    model = known.model
    layoff = Jump(rate=lambda job, sep: sep * job, to={"job": 0, "w": lambda w_min: w_min})
    states = {**model.states, "job": models.Regimes([0, 1])}
    return replace(
        known, model=model.copy_with(states=states, jumps={**model.jumps, "layoff": layoff})
    )


def dividends_answer(model: Diffusion) -> Known:
    """All that an insurer ever has is paid out, which gives the rate from its mean life."""
    mu, sigma, rho, _, start = model.to_dict().values()
    falling, rising = _powers(mu, sigma, rho)
    barrier = 2 * np.log(-falling / rising) / (rising - falling)
    slope = rising * np.exp(rising * barrier) - falling * np.exp(falling * barrier)

    def v(x: Array) -> Array:
        kept = np.minimum(x, barrier)
        return (np.exp(rising * kept) - np.exp(falling * kept)) / slope + x - kept

    k, kept = 2 * mu / sigma**2, min(start, barrier)
    life = (-np.exp(k * barrier) * np.expm1(-k * kept) / k - kept) / mu
    scalars = {"pay_threshold": barrier, "mass": life, "pay_rate": mu + start / life}
    return Known(model, v, scalars=scalars)


def de_finetti(rng: Rng) -> Known:
    model = around(rng, "dividends", mu=2, sigma=1.7, rho=2, x_new=4)
    return dividends_answer(model.replace(x_max=between(rng, 5, 30)))


def jump_default_answer(model: Diffusion) -> Known:
    """Above the threshold, v is its value with no default and two exponentials."""
    mu, sigma, lam, eta, rho, coupon = model.to_dict().values()
    k = np.polynomial.Polynomial([0, 1])
    gap = (mu * k + sigma**2 / 2 * k**2 - lam - rho) * (eta + k) + lam * eta
    powers = np.array([1, *np.sort(gap.roots().real)[:2]])
    # v and its slope are zero at the threshold, and so is its formula's mean after a fall.
    weights = np.linalg.solve([powers**0, powers, eta / (eta + powers)], [1, 0, 1]) * coupon / rho
    threshold = np.log(-weights[0] * gap(1) / (eta + 1))

    def v(x: Array) -> Array:
        return np.exp(np.maximum(x - threshold, 0)[..., None] * powers) @ weights - coupon / rho

    return Known(model, v, scalars={"exit_threshold": threshold})


def jump_default(rng: Rng) -> Known:
    model = around(rng, "jump_default", sigma=1.5, lam=3, eta=2, rho=1.5, coupon=3)
    p = model.to_dict()
    growth = rng.uniform(-0.3, 0.5) * p["rho"]
    return jump_default_answer(
        model.replace(mu=growth - p["sigma"] ** 2 / 2 + p["lam"] / (p["eta"] + 1))
    )


def merton_call_answer(
    K: float, r: float, sigma: float, T: float, lam: float, mean: float, spread: float
) -> Known:
    """Merton (1976): Black and Scholes's price for each number of jumps, weighted by its chance."""
    size = np.expm1(mean + spread**2 / 2)
    crash = Jump(lam, {"s": lambda s, e: s * np.exp(e)}, draws={"e": stats.norm(mean, spread)})
    stock = geometric_motion(
        "s", r - lam * size, sigma, (K / 2, 1.7 * K), payoff=0.0, discount=r, jumps={"crash": crash}
    )

    def v(t: Array, s: Array) -> Array:
        left, found = np.maximum(T - t, 1e-100), 0.0
        for n in range(MOST_JUMPS):
            start = s * (1 + size) ** n * np.exp(-lam * size * left)
            own = black_scholes("call", start, left, K, r, np.sqrt(sigma**2 + n * spread**2 / left))
            found = found + stats.poisson.pmf(n, lam * left) * own
        return found

    return Known(Transition(stock, T, terminal=lambda s: np.maximum(s - K, 0)), v)


def merton_call(rng: Rng) -> Known:
    low, high = [1, 0.01, 0.1, 0.5, 0.1, -0.25, 0.05], [100, 0.08, 0.35, 2, 1.5, 0.05, 0.3]
    return merton_call_answer(*rng.uniform(low, high))


def earnings(rng: Rng) -> Known:
    """As in Kaplan, Moll and Violante (2018): z decays, and jumps to a fresh normal draw."""
    beta, lam, s, rho = (
        between(rng, *x) for x in ((0.02, 0.8), (0.05, 1), (0.3, 1.7), (0.02, 0.1))
    )
    model = Diffusion(
        states={"z": (-np.inf, np.inf)},
        focus={"z": (-2 * s, 2 * s)},
        drift={"z": lambda z: -beta * z},
        payoff=lambda z: z**2,
        discount=rho,
        jumps={"shock": Jump(lam, {"z": lambda e: e}, draws={"e": stats.norm(0, s)})},
        moments={"second": lambda z: z**2, "fourth": lambda z: z**4},
    )
    moments = {"second": lam * s**2 / (lam + 2 * beta), "fourth": 3 * lam * s**4 / (lam + 4 * beta)}
    return Known(
        model, lambda z: (z**2 + lam * s**2 / rho) / (rho + 2 * beta + lam), scalars=moments
    )


FAMILIES = [
    *alike(CLOSED_FORM, [menu_cost, job_ladder, de_finetti, jump_default, earnings]),
    *alike(CLOSED_FORM, [merton_call], kind="transition"),
]
