"""Families with controls, regimes, correlation, death or prices."""

from typing import Any

import numpy as np
from scipy.integrate import solve_bvp
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov
from scipy.optimize import brentq

from ...models import Control, Diffusion, Point, Regimes, Slope, Value
from ...models.arrays import Array
from ..known import CLOSED_FORM, ODE, Known, Rng, alike, around, between
from . import households
from .integrals import distribution, integral


def _by_script(model: Any) -> Known:
    p = model.to_dict()
    for first in (4000, 2000, 1000):
        solutions = households.refined(p, first, 3, 1e-13)
        # On very fine grids the script can stall. Its moves in r then fail to halve.
        moves = np.diff([each[0] for each in solutions])
        if abs(moves[0] / moves[1] - 2) < 0.02:
            break
    by_grid = {
        "r": [each[0] for each in solutions],
        "wealth_squared": [each[1] for each in solutions],
        "v": [each[3][:, :: 2**k] for k, each in enumerate(solutions)],
    }
    limits = {name: households.extrapolated(x) for name, x in by_grid.items()}
    # The last step of the extrapolation is larger than the error that it leaves.
    precision = {
        name: float(
            np.linalg.norm(households.extrapolated(x[1:]) - limits[name])
            / np.linalg.norm(limits[name])
        )
        for name, x in by_grid.items()
    }
    poor, rich = (CubicSpline(solutions[0][2], line) for line in limits.pop("v"))
    return Known(
        model,
        lambda a, z: np.where(z == p["z_low"], poor(a), rich(a)),
        scalars=limits,
        precision=precision,
    )


def huggett(rng: Rng) -> Known:
    return _by_script(
        around(rng, "huggett", gamma=1.8, rho=1.4, a_min=2, z_high=1.4, lambda_low=2, lambda_high=2)
    )


def aiyagari(rng: Rng) -> Known:
    factors = {"gamma": 1.8, "rho": 1.4, "z_high": 1.4, "lambda_low": 2, "lambda_high": 2}
    return _by_script(around(rng, "aiyagari", A=2, alpha=1.2, delta=1.6, **factors))


def merton_at(model: Any) -> Known:
    gamma, rho, r, mu, sigma = (model.to_dict()[x] for x in ("gamma", "rho", "r", "mu", "sigma"))
    share = (mu - r) / (gamma * sigma**2)
    spent = (rho - (1 - gamma) * (r + share * (mu - r) / 2)) / gamma
    power = 2 * (r + share * (mu - r) - spent) / (share * sigma) ** 2 - 2
    low, high = model.box["a"]
    g_c, scalars = distribution(lambda a: a**power, np.geomspace(low, high, 400))
    controls = {"c": lambda a: spent * a, "share": lambda a: share}
    return Known(
        model,
        lambda a: spent**-gamma * a ** (1 - gamma) / (1 - gamma),
        g_c,
        {"mean_a": scalars["mean_x"]},
        controls,
    )


def merton(rng: Rng) -> Known:
    return merton_at(around(rng, "merton", gamma=2, rho=1.5, r=1.5, mu=1.4, sigma=1.4))


def merton_without_rules(rng: Rng) -> Known:
    return merton_at(
        merton(rng).model.copy_with(controls={"c": Control(low=0), "share": Control()})
    )


def hopenhayn(rng: Rng) -> Known:
    """Profit is kappa z^2 - c_f. SciPy's collocation gives v and two integrals over a life."""
    model = around(rng, "hopenhayn", rho=1.4, mu=1.5, sigma=2, c_f=1.4, c_e=1.5, m_bar=3, eta=5)
    p, last = model.to_dict(), dict[str, Any]()

    def firms(kappa: float) -> Array:
        def slopes(t: Array, y: Array, threshold: Array) -> Array:
            z = threshold + t * (1 - threshold)
            flows = np.array([kappa * z**2 - p["c_f"] - p["rho"] * y[0], 1 + 0 * z, z**2])
            return (1 - threshold) * np.vstack(
                [y[3:], -(flows + p["mu"] * y[3:]) * 2 / (p["sigma"] * z) ** 2]
            )

        t = (1 - np.cos(np.linspace(0, np.pi, 800))) / 2
        guess = (
            last["y"](t) if last else np.array([t**2, 50 * t, 30 * t, 2 * t, 1 + 0 * t, 1 + 0 * t])
        )
        found = solve_bvp(
            slopes,
            lambda a, b, _: [*a[:4], *b[3:]],
            t,
            guess,
            [(p["c_f"] / kappa) ** 0.5],
            tol=1e-7,
            max_nodes=10**5,
        )
        if not found.success:
            raise RuntimeError(f"The firms' problem was not solved: {found.message}")
        last["y"], threshold = found.sol, found.p[0]

        def at(z: Array, k: int = 0) -> Array:
            return found.sol(((z - threshold) / (1 - threshold)).clip(0).ravel())[k].reshape(
                z.shape
            )

        edges = np.union1d(np.linspace(p["z_new"], 1, 2000), max(threshold, p["z_new"]))
        value, life, squares = (
            integral(lambda z, k=k: at(z, k), edges)(np.ones(1))[0] / (1 - p["z_new"])
            for k in range(3)
        )
        return at, threshold, value, life, squares

    def prices(kappa: float) -> Array:
        """With q = p / (2 w) and S the integral of z^2 g, N = q^2 S and Q = q S. So kappa = q^2 w.

        The two markets then give w = q S^(1/2) and 4 q^5 S^2 = 1, and so q^7 = 4 kappa^4.
        """
        q = (4 * kappa**4) ** (1 / 7)
        return kappa / q**2, 2 * kappa / q, (4 * q**5) ** -0.5

    def gap(kappa: float) -> Array:
        *_, value, _, squares = firms(kappa)
        return np.log(prices(kappa)[2] / squares / p["m_bar"]) / p["eta"] - value + p["c_e"]

    kappa = brentq(gap, 1.7 * p["c_f"], 10 * p["c_f"], xtol=1e-13)
    (v, threshold, _, life, squares), (w, price, total) = firms(kappa), prices(kappa)
    scalars = {"w": w, "p": price, "m": total / squares, "mass": total / squares * life}
    return Known(model, v, None, scalars | {"exit_threshold": threshold})


def _quadratic(matrix: Array, constant: Array) -> Array:
    """x' matrix x + constant, and ends on which its slopes are given."""

    def ends(k: int) -> Array:
        return (Slope(lambda x, y: 2 * (matrix[k, 0] * x + matrix[k, 1] * y)),) * 2

    def v(x: Array, y: Array) -> Array:
        return matrix[0, 0] * x**2 + 2 * matrix[0, 1] * x * y + matrix[1, 1] * y**2 + constant

    return v, {"x": ends(0), "y": ends(1)}


def correlated(rng: Rng) -> Known:
    """Two Ornstein-Uhlenbeck states. The box is so wide that their density is normal."""
    pulls, sigmas = (np.array([between(rng, 0.2, 1) for _ in range(2)]) for _ in range(2))
    correlation, rho = rng.uniform(-0.9, 0.9), between(rng, 0.03, 0.3)
    noise = np.outer(sigmas, sigmas) * [[1, correlation], [correlation, 1]]
    spread, rates = noise / np.add.outer(pulls, pulls), rho + np.add.outer(pulls, pulls)
    matrix = np.array([[1, 1], [1, 0.5]]) / rates
    v, ends = _quadratic(matrix, (matrix * noise).sum() / rho)
    reach = 6.5 * spread.diagonal() ** 0.5
    model = Diffusion(
        states={"x": (-reach[0], reach[0]), "y": (-reach[1], reach[1])},
        drift={"x": lambda x: -pulls[0] * x, "y": lambda y: -pulls[1] * y},
        volatility=dict(zip("xy", sigmas, strict=True)),
        correlation={("x", "y"): correlation},
        payoff=lambda x, y: x**2 + 2 * x * y + y**2 / 2,
        discount=rho,
        boundaries=ends,
        moments={"square": lambda x, y: (x + y) ** 2},
    )
    return Known(model, v, None, {"square": spread.sum()})


def tracking(rng: Rng) -> Known:
    """Linear-quadratic control: x is steered, at a cost, toward y."""
    cost, pull, rho = between(rng, 0.3, 3), between(rng, 0.2, 1), between(rng, 0.05, 0.3)
    sigmas, push = np.array([between(rng, 0.3, 0.6) for _ in range(2)]), np.array([[1.0], [0.0]])
    motion, loss = np.diag([0, -pull]), np.array([[1, -1], [-1, 1]])
    matrix = -solve_continuous_are(motion - rho / 2 * np.eye(2), push, loss, cost)
    v, ends = _quadratic(matrix, matrix.diagonal() @ sigmas**2 / rho)
    spread = solve_continuous_lyapunov(motion + push @ matrix[:1] / cost, -np.diag(sigmas**2))
    reach = 6.5 * spread.diagonal() ** 0.5
    model = Diffusion(
        states={"x": (-reach[0], reach[0]), "y": (-reach[1], reach[1])},
        controls={"u": Control(rule=lambda v_x: v_x / (2 * cost))},
        drift={"x": lambda u: u, "y": lambda y: -pull * y},
        volatility=dict(zip("xy", sigmas, strict=True)),
        payoff=lambda x, y, u: -((x - y) ** 2) - cost * u**2,
        discount=rho,
        boundaries=ends,
        moments={"effort": lambda u: u**2},
    )
    rule = matrix[0] / cost
    return Known(
        model,
        v,
        None,
        {"effort": rule @ spread @ rule},
        {"u": lambda x, y: rule[0] * x + rule[1] * y},
    )


def births_and_deaths(rng: Rng) -> Known:
    """Geometric growth from one point, with death: a double Pareto density between two walls."""
    mu, sigma, death = rng.uniform(-0.03, 0.02), between(rng, 0.1, 0.3), between(rng, 0.02, 0.1)
    low, high, births = between(rng, 0.02, 0.2), between(rng, 10, 100), between(rng, 0.1, 2)
    model = Diffusion(
        states={"x": (low, high)},
        drift={"x": lambda x: mu * x},
        volatility={"x": lambda x: sigma * x},
        payoff=lambda x: x,
        discount=0.05,
        death=death,
        entry=Point({"x": 1.0}, rate=births),
        boundaries={"x": (Slope(lambda v, x: v / x),) * 2},
    )
    growth, half = mu - sigma**2 / 2, sigma**2 / 2
    powers = np.roots([half, -growth, -death])

    def unreflected(x: Array, wall: Array) -> Array:
        """The density of log x that has no flux at this wall."""
        flux = growth - half * powers
        return flux[1] * (x / wall) ** powers[0] - flux[0] * (x / wall) ** powers[1]

    def density(x: Array) -> Array:
        sides = (unreflected(x, wall) / unreflected(1.0, wall) for wall in (low, high))
        return np.where(x < 1, *sides) / x

    g_c, scalars = distribution(density, np.union1d(np.geomspace(low, high, 400), 1.0))
    value = 1 / (0.05 + death - mu)
    return Known(
        model, lambda x: value * x, g_c, scalars | {"mass": births / death, "entrant_value": value}
    )


def regimes(rng: Rng) -> Known:
    """A dividend whose growth and volatility switch among three regimes, each with its discount."""
    growth, sigmas = rng.uniform(-0.03, 0.02, 3), rng.uniform(0.1, 0.4, 3)
    discounts, rates = rng.uniform(0.04, 0.1, 3), rng.uniform(0.05, 2, (3, 3)) * (1 - np.eye(3))
    model = Diffusion(
        states={"k": Regimes([0, 1, 2], rates.tolist()), "x": (0.1, 10)},
        drift={"x": lambda x, k: growth[k.astype(int)] * x},
        volatility={"x": lambda x, k: sigmas[k.astype(int)] * x},
        payoff=lambda x: x,
        discount=lambda k: discounts[k.astype(int)],
        boundaries={"x": (Slope(lambda v, x: v / x),) * 2},
    )
    generator = rates - np.diag(rates.sum(axis=1))
    ratios = np.linalg.solve(np.diag(discounts - growth) - generator, np.ones(3))
    shares = np.linalg.solve(generator.T + 1, np.ones(3))
    return Known(
        model, lambda k, x: ratios[k.astype(int)] * x, None, {"mean_k": float(shares @ [0, 1, 2])}
    )


def search_effort(rng: Rng) -> Known:
    """The rate of finding a job is chosen, with no rule. The state x only scales the payoffs."""
    wage, cost, loss, rho = between(rng, 1.5, 3), between(rng, 1, 10), between(rng, 0.05, 0.4), 0.05
    model = Diffusion(
        states={"x": (1, 3), "job": Regimes([0, 1], [[0, lambda s: s], [loss, 0]])},
        controls={"s": Control(low=0, high=50)},
        volatility={"x": lambda x: 0.2 * x},
        payoff=lambda x, job, s: x * (1 + job * (wage - 1) - cost * s**2 / 2),
        discount=rho,
        boundaries={"x": (Slope(lambda v, x: v / x),) * 2},
    )
    effort = max(np.roots([cost / 2, (rho + loss) * cost, 1 - wage]))
    jobless = (1 + cost * effort**2 / 2) / rho
    controls = {"s": lambda x, job: effort * (1 - job)}
    return Known(
        model,
        lambda x, job: x * (jobless + job * cost * effort),
        None,
        {"mean_job": effort / (effort + loss)},
        controls,
    )


def time_to_exit(rng: Rng) -> Known:
    """With no discount, v is the mean time until a Brownian motion leaves its range."""
    mu, sigma, width = (
        rng.uniform(0.05, 0.5) * rng.choice([-1, 1]),
        between(rng, 0.2, 1),
        between(rng, 0.5, 3),
    )
    model = Diffusion(
        states={"x": (0, width)},
        drift={"x": mu},
        volatility={"x": sigma},
        payoff=1.0,
        discount=0.0,
        boundaries={"x": (Value(0), Value(0))},
    )
    k = -2 * mu / sigma**2
    return Known(model, lambda x: (width * np.expm1(k * x) / np.expm1(k * width) - x) / mu)


FAMILIES = [
    *alike(
        "the usual upwind script in SciPy, extrapolated", [huggett, aiyagari], kind="equilibrium"
    ),
    *alike(ODE, [hopenhayn], kind="equilibrium"),
    *alike(CLOSED_FORM, [merton, merton_without_rules, births_and_deaths]),
    *alike(CLOSED_FORM, [regimes, search_effort, time_to_exit]),
    *alike(CLOSED_FORM, [correlated, tracking], states=2),
]
