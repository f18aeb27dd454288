# %% [markdown]
# # 10. Monetary policy with heterogeneous agents
#
# Households earn a share $z$ of output $Y$, pay the interest on the government's debt $B$ through
# a tax, and cannot borrow:
#
# $$\rho v = \max_c \frac{c^{1-\gamma}}{1-\gamma} + [z (Y - r B) + r a - c]\, v_a
#   + \lambda\, [v(a, z') - v(a, z)] + v_t, \qquad a \ge 0 .$$
#
# Beside two means, we ask for the Gini coefficient of wealth and the quarterly marginal propensity
# to consume (MPC).

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

from macropinn import compare, dynamics, fd, models, pinn

SMALL = "MACROPINN_SMALL" in os.environ
plt.style.use("tableau-colorblind10")
households = models.Diffusion(
    parameters={"gamma": 2.0, "rho": 0.06, "B": 2.0, "Y": 1.0, "r": 0.02, "pi": 0.0},
    states={"a": (0.0, 20.0), "z": models.Regimes([0.5, 1.5], rates=[[0, 0.3], [0.3, 0]])},
    controls={"c": models.Control(low=0, rule=lambda v_a, gamma: v_a ** (-1 / gamma))},
    drift={"a": lambda a, z, c, Y, r, B: z * (Y - r * B) + r * a - c},
    payoff=lambda c, gamma: c ** (1 - gamma) / (1 - gamma),
    discount=lambda rho: rho,
    boundaries={"a": ("constrain", "constrain")},
    moments={"C": lambda c: c, "gini": models.Gini("a"), "mpc": models.MPC("c", "a", over=0.25)},
)

# %% [markdown]
# Three conditions decide output, the real rate $r$ and inflation $\pi$. Households hold the debt,
# the central bank follows a Taylor rule with a shock $\epsilon$, and wages follow a Phillips curve:
#
# $$E[a] = B, \qquad r + \pi = 0.02 + \phi \pi + \epsilon, \qquad
#   \dot\pi = \rho \pi - \kappa \log(Y / Y_n).$$
#
# A condition takes $\dot\pi$ under the name `pi_t`. In a steady state that is zero.

# %%
economy = models.Equilibrium(
    households,
    parameters={"phi": 1.5, "kappa": 0.1, "eps": 0.0, "Y_n": 1.03739238},
    prices={"Y": (0.5, 2.0), "r": (-0.1, 0.059), "pi": (-0.25, 0.25)},
    conditions={
        "bonds": lambda mean_a, B: mean_a - B,
        "taylor": lambda r, pi, phi, eps: r + pi - (0.02 + phi * pi + eps),
        "phillips": lambda pi_t, pi, Y, rho, kappa, Y_n: pi_t - rho * pi + kappa * np.log(Y / Y_n),
    },
)
steady = fd.solve(economy)
for name in ("Y", "gini", "mpc", "mass_at_a_min"):
    print(f"{name} = {float(steady[name]):.6f} +- {steady[name].uncertainty:.0e}")
if not SMALL:
    print(compare.errors(pinn.solve(economy), steady))

# %% [markdown]
# Now the bank cuts its rate by a percentage point, and the cut fades. Inflation looks forward, so
# it jumps at once. `dynamics.responses` subtracts the steady state from each path.

# %%
cut = models.Transition(economy, 60, paths={"eps": lambda t: -0.01 * np.exp(-t / 2)})
path = fd.solve(cut)
responses = dynamics.responses(path)

# %% [markdown]
# Why does consumption rise? Let the households face the path of $r$ alone, with $Y$ held at its
# steady state. That is the direct effect. The path of $Y$ alone gives the indirect effect, which
# works through higher incomes. To first order the two add up to the response.
#
# The cut does not help everybody. `dynamics.welfare` gives the lasting share of consumption that is
# worth as much to each household.

# %%
parts, gains = dynamics.decompose(path, "C"), dynamics.welfare(steady, path)
print(f"At first, {float(parts['r'][0] / parts['total'][0]):.0%} of the rise is the direct effect")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for name in ("Y", "r", "pi"):
    (100 * responses[name]).plot(ax=left, label=name)
left.set(title="responses, times 100")
for name, label in (("total", "total"), ("r", "direct, by r"), ("Y", "indirect, by Y")):
    (100 * parts[name]).plot(ax=middle, label=label)
middle.set(title="consumption, times 100")
for z in steady["z"].to_numpy():
    (100 * gains.sel(z=z, a=slice(0, 10))).plot(ax=right, label=f"z = {z:g}")
right.set(title="gain, in percent of consumption")
for ax in (left, middle, right):
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.set(ylabel="", xlim=(0, 10))
    ax.legend(frameon=False)
plt.show()

# %% [markdown]
# ## Exercise
# Lower `B` to 0.5, so that more households are near the limit. Before you solve for the path, find
# the `Y_n` that keeps inflation at zero, with `estimate.fit(economy, "Y_n", {"r": 0.02})`. What
# happens to the MPC, and to the indirect share of the response? Then set `phi` to 0.5, and explain
# the message that you get.
