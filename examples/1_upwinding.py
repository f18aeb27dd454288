# %% [markdown]
# # 1. Upwinding and optimal exit
#
# A plant of quality $x$ earns $\sqrt{x}$, wears out at a steady rate, and can be sold for $S$:
#
# $$\min\left(\rho v - \sqrt{x} - \mu v' - \tfrac12 \sigma(x)^2 v'',\; v - S\right) = 0 .$$
#
# On a grid the derivatives become a matrix $A$. If every entry off its diagonal is non-negative,
# $A$ is the generator of a Markov chain, and the discrete problem is a true stopping problem.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

from macropinn import fd, models

SMALL = "MACROPINN_SMALL" in os.environ
plt.style.use("tableau-colorblind10")
discount, drift, scrap = 0.05, -0.01, 10.0


def volatility(x):
    return 0.01 * x


def generator(x, upwind):
    """Jump rates to the neighbours. Upwinding looks the way that the drift points."""
    step, diffusion = x[1] - x[0], volatility(x) ** 2 / 2
    forward, backward = (max(drift, 0), max(-drift, 0)) if upwind else (drift / 2, -drift / 2)
    up, down = diffusion / step**2 + forward / step, diffusion / step**2 + backward / step
    matrix = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    return matrix - np.diag(matrix.sum(axis=1))


# %% [markdown]
# Howard's method: guess where to exit, solve a linear system, and improve the guess.


# %%
def solve(x, upwind):
    operator, identity = discount * np.eye(x.size) - generator(x, upwind), np.eye(x.size)
    exits = np.zeros(x.size, bool)
    for _ in range(x.size):
        v = np.linalg.solve(
            np.where(exits[:, None], identity, operator), np.where(exits, scrap, x**0.5)
        )
        improved = v - scrap < operator @ v - x**0.5
        if (improved == exits).all():
            break
        exits = improved
    return v


plant = models.Diffusion(
    states={"x": (0.1, 1.0)},
    drift={"x": drift},
    volatility={"x": volatility},
    discount=discount,
    payoff=lambda x: x**0.5,
    exit_value=scrap,
    boundaries={"x": ("reflect", models.Slope(0))},
)
reference = fd.solve(plant)
print(f"The plant is sold at x = {float(reference['exit_threshold']):.4f}")

# %% [markdown]
# Central differences look more accurate on paper. But here drift swamps diffusion, so the rate of
# jumping up is negative. Odd and even nodes drift apart, and the slope of $v$ zigzags.

# %%
x = np.linspace(0.1, 1, 31)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(reference["x"], reference["v"].differentiate("x"), color="black", label="reference")
sizes = [31, 61, 121] if SMALL else [31, 61, 121, 241, 481]
for upwind, label in ((True, "upwind"), (False, "central")):
    print(f"{label}: lowest jump rate {np.diag(generator(x, upwind), 1).min():.3f}")
    left.plot((x[1:] + x[:-1]) / 2, np.diff(solve(x, upwind)) / np.diff(x), ".-", label=label)
    grids = [np.linspace(0.1, 1, n) for n in sizes]
    right.loglog(
        sizes, [np.abs(solve(g, upwind) - reference["v"].interp(x=g)).max() for g in grids], "o-"
    )
left.set(xlabel="x", title="slope of v on 31 nodes")
right.set(xlabel="nodes", title="largest error in v")
right.set_xticks(sizes, sizes)
right.set_xticks([], minor=True)
left.legend()
plt.show()

# %% [markdown]
# ## Exercise
# Central rates are non-negative when $|\mu| \Delta x \le \sigma^2$. How many nodes does that take
# at $x = 1$, and at the exit threshold? Raise the volatility to $0.1x$: which scheme wins now, and
# at what order? `fd.Generator.build` adds just enough diffusion to get the better of the two.
