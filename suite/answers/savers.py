"""An economy of savers that has a closed form under aggregate risk."""

import numpy as np

from ...models import Control, Diffusion, Equilibrium, Point


def savers_economy(
    r: float, gamma: float, b: float, death: float, rho: float, sigma: float, reach: float
) -> Equilibrium:
    """Utility is exponential, and income rises with the mean wealth m, sought within +-`reach`.

    If the parameter `income` reverts to zero, consumption is linear in x, `income` and m.
    """
    savers = Diffusion(
        parameters={"income": 0.0, "m": 0.0},
        states={"x": (-np.inf, np.inf)},
        focus={"x": (-4.0, 4.0)},
        controls={"c": Control(rule=lambda v_x: -np.log(v_x) / gamma)},
        drift={"x": lambda x, income, m, c: r * x + income + b * m - c},
        volatility={"x": sigma},
        payoff=lambda c: -np.exp(-gamma * c) / gamma,
        discount=rho,
        death=death,
        entry=Point({"x": 0.0}, death),
    )
    return Equilibrium(savers, {"m": (-reach, reach)}, {"mean": lambda m, mean_x: m - mean_x})
