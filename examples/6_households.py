# %% [markdown]
# # 6. Households and market clearing
#
# A household with wealth $a$ and income $z$, which jumps between two levels, chooses consumption:
#
# $$\rho v = \max_c \frac{c^{1-\gamma}}{1-\gamma} + (z + r a - c)\, v_a
#   + \lambda\, [v(a, z') - v(a, z)], \qquad a \ge \underline a .$$
#
# The limit $\underline a$ is no condition on $v$. It restricts the choice: there, the household may
# not dissave. That is what `"constrain"` declares.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

from macropinn import compare, fd, models, pinn

SMALL = "MACROPINN_SMALL" in os.environ
plt.style.use("tableau-colorblind10")
households = models.Diffusion(
    parameters={"gamma": 2.0, "rho": 0.05, "r": 0.03, "limit": -0.15, "z_low": 0.1},
    states={
        "a": (lambda limit: limit, 5.0),
        "z": models.Regimes([lambda z_low: z_low, 0.2], rates=[[0, 1.2], [1.2, 0]]),
    },
    controls={"c": models.Control(low=0, rule=lambda v_a, gamma: v_a ** (-1 / gamma))},
    define={"saving": lambda a, z, r, c: z + r * a - c},
    drift={"a": lambda saving: saving},
    payoff=lambda c, gamma: c ** (1 - gamma) / (1 - gamma),
    discount=lambda rho: rho,
    boundaries={"a": ("constrain", "constrain")},
)

# %% [markdown]
# At each interest rate, the stationary distribution gives the households' demand for bonds. It
# grows without bound as $r$ nears $\rho$. Bonds are in zero supply, so the market clears where the
# demand is zero, and an `Equilibrium` finds that rate.

# %%
rates = np.linspace(0.0, 0.045, 4 if SMALL else 16)
demand = [fd.scalars(households.replace(r=r))["mean_a"] for r in rates]
economy = models.Equilibrium(
    households, prices={"r": (-0.1, 0.049)}, conditions={"bonds": lambda mean_a: mean_a}
)
reference = fd.solve(economy)
print(f"r = {float(reference['r']):.7f} +- {reference['r'].uncertainty:.0e}")
print(f"{float(reference['mass_at_a_min']):.1%} of households are at the limit")

# %% [markdown]
# The PINN solves the same declaration. It trains a value and a distribution at one rate after
# another, and never sees the reference.

# %%
if not SMALL:
    print(compare.errors(pinn.solve(economy, quick=True), reference))

# %% [markdown]
# Now let the low income fall by a tenth, without warning, and recover. Everyone would like to
# borrow against the better times ahead. Since they cannot all do so, the rate must jump.
# It starts with a short spike that no grid resolves, so the solver warns of a weak response. That
# error lies in the first few dates.

# %%
slump = {"z_low": lambda t, z_low: z_low * (1 - 0.1 * np.exp(-t / 3))}
path = fd.solve(models.Transition(economy, horizon=100, paths=slump))

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
left.plot(demand, rates, ".-")
left.axvline(0, color="grey", linewidth=0.8)
left.plot(0, reference["r"], "o", color="black")
left.set(xlabel="demand for bonds", ylabel="r", title="the market clears")
for z in reference["z"].to_numpy():
    reference["saving"].sel(z=z, a=slice(None, 0.6)).plot(ax=middle, label=f"z = {z:g}")
middle.axhline(0, color="grey", linewidth=0.8)
middle.set(xlabel="a", ylabel="saving", title="the poor dissave until the limit")
middle.legend(frameon=False)
right.plot(path["t"], path["r"])
right.axhline(path["r"].before, color="grey", linestyle="dotted")
right.set(xlabel="t", ylabel="r", xlim=(-0.5, 20), title="after the low income falls")
plt.show()

# %% [markdown]
# ## Exercise
# Loosen `limit` in steps, and plot the equilibrium rate and the mass at the limit. Which rate does
# the economy approach, and why? Then set `limit` to -4, and explain the message that you get.
