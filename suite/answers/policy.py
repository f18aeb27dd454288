"""Inequality and MPCs under perpetual youth, and a monetary economy of three equations."""

import numpy as np

from ... import models
from ...models import Control, Diffusion, Equilibrium, Transition
from ...models.arrays import Array
from ..known import CLOSED_FORM, Known, Rng, alike


def inequality_answer(
    gamma: float, rho: float, r: float, death: float, debt: float, top: float, over: float
) -> Known:
    """Blanchard's (1985) households earn one, hold annuities, and are born with a `debt`.

    With human wealth h, a + h grows at the rate (r - rho) / gamma, and a fixed share of it is
    consumed. So a + h has Pareto's distribution, with the exponent death / growth.
    """
    h, growth = 1 / (r + death), (r - rho) / gamma
    first, power, spent = h - debt, death / growth, r + death - growth
    total = first * power / (power - 1)
    households = Diffusion(
        states={"a": (-debt, np.inf)},
        focus={"a": (-debt, 2 * h)},
        controls={"c": Control(low=0, rule=lambda v_a: v_a ** (-1 / gamma))},
        define={"assets": lambda a: np.maximum(a, 0)},
        drift={"a": lambda a, c: 1 + (r + death) * a - c},
        payoff=lambda c: c ** (1 - gamma) / (1 - gamma),
        discount=rho,
        death=death,
        entry=models.Point({"a": -debt}, death),
        boundaries={"a": ("constrain", "reflect")},
        moments={
            "wealth": lambda a: a,
            "C": lambda c: c,
            "gini": models.Gini("a"),
            "gini_of_c": models.Gini("c"),
            "median": models.Quantile("a", 0.5),
            "top": models.TopShare("a", top),
            "top_of_assets": models.TopShare("assets", top),
            "mpc": models.MPC("c", "a", over),
            "ratio": lambda wealth, C: wealth / C,
        },
    )
    wealth, held = total - h, total * top ** (1 - 1 / power) - top * h
    # Those in debt are an atom of `assets`.
    assets = h * (first / h) ** power / (power - 1)
    scalars = {
        "wealth": wealth,
        "gini": total / (2 * power - 1) / wealth,
        "gini_of_c": 1 / (2 * power - 1),
        "median": first * 2 ** (1 / power) - h,
        "top": held / wealth,
        "top_of_assets": held / assets,
        "mpc": spent * -np.expm1(-(death - growth) * over) / (death - growth),
        "ratio": wealth / (spent * total),
    }
    return Known(
        households,
        lambda a: spent**-gamma * (a + h) ** (1 - gamma) / (1 - gamma),
        scalars=scalars,
        fields={"c": lambda a: spent * (a + h)},
    )


def inequality(rng: Rng) -> Known:
    gamma, rho, death, power, top, over = rng.uniform(
        [1.3, 0.01, 0.02, 2, 0.01, 0.1], [4, 0.04, 0.06, 5, 0.2, 2]
    )
    r = rho + gamma * death / power
    # Under half of the households are in debt.
    debt = rng.uniform(0.1, 0.8) * (1 - 2 ** (-1 / power)) / (r + death)
    return inequality_answer(gamma, rho, r, death, debt, top, over)


def three_equations_model(
    sigma: float, rho: float, kappa: float, phi: float, inertia: float, size: float, decay: float
) -> Transition:
    """The New Keynesian model (Werning, 2012), with a nominal rate i that adjusts slowly.

    The output gap x and inflation pi look forward. The agents' state y reverts to the gap.
    """
    agents = Diffusion(
        parameters={"x": 0.0, "pi": 0.0, "i": 0.0, "eps": 0.0},
        states={"y": (-np.inf, np.inf)},
        focus={"y": (-0.5, 0.5)},
        drift={"y": lambda x, y: x - y},
        volatility={"y": 0.2},
        payoff=lambda y: 1 + y,
        discount=rho,
    )
    economy = Equilibrium(
        agents,
        prices=dict.fromkeys(("x", "pi", "i"), (-0.2, 0.3)),
        conditions={
            "euler": lambda x_t, i, pi: x_t - (i - pi) / sigma,
            "phillips": lambda pi_t, pi, x: pi_t - (rho * pi - kappa * x),
            "rule": lambda i_t, i, pi, eps: i_t - inertia * (phi * pi + eps - i),
        },
        predetermined=["i"],
    )
    return Transition(economy, 100.0, {"eps": lambda t: size * np.exp(-decay * t)})


def three_equations_answer(
    sigma: float, rho: float, kappa: float, phi: float, inertia: float, size: float, decay: float
) -> Known:
    """The sum of the stable eigenvectors at which i, the mean of y and the shock start right."""
    motion = [
        [0, -1 / sigma, 1 / sigma, 0, 0],
        [-kappa, rho, 0, 0, 0],
        [0, inertia * phi, -inertia, 0, inertia],
        [1, 0, 0, -1, 0],
        [0, 0, 0, 0, -decay],
    ]
    roots, vectors = np.linalg.eig(np.array(motion, float))
    roots, vectors = roots[roots.real < 0], vectors[:, roots.real < 0]
    weights = vectors * np.linalg.solve(vectors[2:], [0, 0, size])

    def path(k: int) -> Array:
        return lambda t: (np.exp(np.multiply.outer(t, roots)) @ weights[k]).real

    def v(t: Array, y: Array) -> Array:
        later = np.exp(np.multiply.outer(t, roots)) @ (weights[0] / (rho - roots))
        return 1 / rho + (y + later.real) / (rho + 1)

    return Known(
        three_equations_model(sigma, rho, kappa, phi, inertia, size, decay),
        v,
        series={name: path(k) for k, name in enumerate(["x", "pi", "i", "mean_y"])},
    )


def three_equations(rng: Rng) -> Known:
    low, high = [0.5, 0.02, 0.05, 1.3, 0.5, 0.005, 0.3], [2, 0.06, 0.4, 3, 3, 0.02, 0.9]
    return three_equations_answer(*rng.uniform(low, high))


FAMILIES = [
    *alike(CLOSED_FORM, [inequality]),
    *alike(CLOSED_FORM, [three_equations], kind="transition"),
]
