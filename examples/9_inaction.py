# %% [markdown]
# # 9. A fixed cost, and the (S, s) rule
#
# The gap $x$ between a firm's price and the best one follows $dx = \mu\,dt + \sigma\,dW$, and costs
# it $B x^2$ in each unit of time. For a fixed cost $\kappa$ it may set the gap anew. Its value
# solves
#
# $$\min\{\rho v + B x^2 - \mu v' - \tfrac12 \sigma^2 v'',\;
#   v - (\max_y v(y) - \kappa)\} = 0 .$$
#
# Either the firm waits and the first part is zero, or it acts and the second is. This is optimal
# exit, except that the exit value depends on v itself. So the simplest method holds that value,
# solves the exit problem, and repeats. Round $n$ gives the value with at most $n$ changes of price.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

from macropinn import compare, fd, models, pinn

SMALL = "MACROPINN_SMALL" in os.environ
plt.style.use("tableau-colorblind10")
mu, sigma, curvature, cost, rho = -0.02, 0.1, 20.0, 0.05, 0.5
parts = {
    "states": {"x": (-0.4, 0.4)},
    "drift": {"x": mu},
    "volatility": {"x": sigma},
    "payoff": lambda x: -curvature * x**2,
    "discount": rho,
    "boundaries": {"x": (models.Slope(0), models.Slope(0))},
}
rounds = [fd.solve(models.Diffusion(**parts))["v"]]
for _ in range(2 if SMALL else 10):
    held = models.Diffusion(**parts, exit_value=float(rounds[-1].max()) - cost)
    rounds.append(fd.solve(held)["v"])

# %% [markdown]
# That is slow if prices change often, and it gives no density. Declared as an `Impulse`, the
# problem is solved at once. The classical solver lets each node choose between two rows of one
# linear system. The PINN gives the band its own networks, and moves each edge by Newton's method
# until $v' = 0$ there, which is smooth pasting.

# %%
reprice = models.Impulse(
    choose={"reset": models.Control(-0.4, 0.4)}, to={"x": lambda reset: reset}, cost=cost
)
firm = models.Diffusion(**parts, jumps={"reprice": reprice})
reference, network = fd.solve(firm), pinn.solve(firm, quick=SMALL)
low, high = (float(reference[f"reprice_threshold_{k}"]) for k in (1, 2))
reset, rate = float(reference["reset"][0]), float(reference["reprice_rate"])
print(f"wait in ({low:.4f}, {high:.4f}), return to {reset:.4f}, {rate:.3f} times a year")
print(compare.errors(network, reference))

# %% [markdown]
# At both edges v is exactly $\kappa$ below its peak. Mass leaves there and comes back at the point
# of return, so the density is zero on the edges and has a kink in between.

# %%
figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for k, v in enumerate(rounds):
    axes[0].plot(v["x"], v, color="0.7", label=None if k else "rounds of exit")
axes[0].plot(reference["x"], reference["v"], label="the impulse")
axes[0].set(xlabel="x", title="v rises with each change allowed", xlim=(-0.2, 0.2), ylim=(-1.2, 0))
for ax, name in zip(axes[1:], ("v", "g"), strict=True):
    ax.axvspan(low, high, color="0.92", label="inaction")
    ax.axvline(reset, color="0.3", linestyle="dotted", label="return")
    ax.plot(reference["x"], reference[name], linewidth=3.5, label="classical")
    ax.plot(network["x"], network[name], "k--", linewidth=1.2, label="PINN")
    ax.set(xlabel="x", title=name, xlim=(-0.3, 0.3))
axes[0].legend(frameon=False, loc="lower center")
axes[2].legend(frameon=False, fontsize="small")
print(f"the band is {high - low:.4f} wide; for a small cost, about", end=" ")
print(f"{2 * np.sqrt(np.sqrt(6 * cost * sigma**2 / curvature)):.4f}")
plt.show()

# %% [markdown]
# ## Exercise
# The width of the band goes like the fourth root of the cost (Dixit, 1991). Divide `cost` by 16,
# and check that. Then replace the impulse by two of `models.Push`, each with a cost for a unit of
# distance. Where does the mass return now, and what is g on the edges?
