# %% [markdown]
# # 11. Aggregate risk, and why a small forecast error is not a small error
#
# Savers have exponential utility. Their income rises with a shock $Z$ that all of them see, and
# with their own mean wealth $m$:
#
# $$dx = (r x + Z + b m - c)\,dt + \sigma\,dW, \qquad dZ = -\kappa Z\,dt + s\,dB .$$
#
# They die at a constant rate, and are replaced with no wealth. Each saver must forecast $m$, so the
# distribution of wealth is a state of the saver's own problem.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_trapezoid, solve_ivp

from macropinn import fd, models, pinn

SMALL = "MACROPINN_SMALL" in os.environ
plt.style.use("tableau-colorblind10")
r, gamma, b, death, rho, sigma, kappa, s = 0.06, 2.0, 0.03, 0.05, 0.01, 0.5, 0.2, 0.1
savers = models.Diffusion(
    parameters={"income": 0.0, "m": 0.0},
    states={"x": (-np.inf, np.inf)},
    focus={"x": (-4.0, 4.0)},
    controls={"c": models.Control(rule=lambda v_x: -np.log(v_x) / gamma)},
    drift={"x": lambda x, income, m, c: r * x + income + b * m - c},
    volatility={"x": sigma},
    payoff=lambda c: -np.exp(-gamma * c) / gamma,
    discount=rho,
    death=death,
    entry=models.Point({"x": 0.0}, death),
)
cycle = models.Fluctuations(
    models.Equilibrium(savers, {"m": (-2.0, 2.0)}, {"mean": lambda m, mean_x: m - mean_x}),
    states={"Z": (-np.inf, np.inf)},
    drift={"Z": lambda Z: -kappa * Z},
    volatility={"Z": s},
    paths={"income": lambda Z: Z},
)

# %% [markdown]
# We solve the economy twice, along the same history of $Z$. The first order is linear in the shock,
# so its savers act as if the shock had no risk. The PINN solves the master equation, which has it.

# %%
solutions = {"first order": fd.solve(cycle, order=1), "PINN": pinn.solve(cycle, quick=SMALL)}

# %% [markdown]
# This economy has a closed form. Consumption is $c = r x + h_0 + h_1 Z + h_2 m$, where the variance
# of the shock lowers $h_0$. So mean wealth follows
#
# $$\dot m = -h_0 + (1 - h_1) Z - (h_2 + \text{death} - b)\, m .$$

# %%
h2 = np.roots([1, r - b + death, -r * b]).max()
h1 = (r + h2) / (r + h2 + kappa)
h0 = (rho + death - r - gamma**2 * ((r * sigma) ** 2 + (h1 * s) ** 2) / 2) / (gamma * (r + h2))
t, Z = solutions["PINN"]["t"].values, solutions["PINN"]["Z"].values


def followed(law, start):
    """The path of m under the law dm/dt = law[0] + law[1] Z + law[2] m."""

    def change(now, m):
        return law[0] + law[1] * np.interp(now, t, Z) + law[2] * m

    return solve_ivp(change, t[[0, -1]], [start], t_eval=t, rtol=1e-9, atol=1e-9).y[0]


exact = followed([-h0, 1 - h1, b - h2 - death], solutions["PINN"]["m"].before)

# %% [markdown]
# Most economies have no closed form, and the usual test is that of Den Haan (2010). Fit a law of
# motion to the simulated path, as Krusell and Smith (1998) do. Follow that law alone from the first
# date, and see how far it strays from the simulation. We measure both that forecast error and the
# true error as the range of the gap, over the range of the path.

# %%
errors = {}
for name, solution in solutions.items():
    m = solution["m"].values
    sums = cumulative_trapezoid([np.ones(t.size), Z, m], t, initial=0)
    law = np.linalg.lstsq(sums.T, m - m[0], rcond=None)[0]
    errors[name] = [np.ptp(m - other) / np.ptp(exact) for other in (followed(law, m[0]), exact)]
    print("{}: forecast error {:.0e}, true error {:.0e}".format(name, *errors[name]))
print(f"The PINN's stated error is {solutions['PINN']['m'].response_uncertainty:.0e}.")

figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
ax.plot(t, exact, linewidth=4, alpha=0.5, label="exact")
ax.plot(t, solutions["PINN"]["m"], "k--", linewidth=1, label="PINN")
ax.plot(t, solutions["first order"]["m"], label="first order")
ax.set(xlabel="t", ylabel="mean wealth m")
ax.legend(frameon=False)
plt.show()

# %% [markdown]
# Both solutions pass the test, but the first order misses all the saving that the risk causes. Its
# savers follow a wrong policy, and forecast very well what that policy does. The test asks only
# whether a law of motion agrees with the simulation. It cannot see an error in the policy, or one
# that the grid causes. That is why macropinn reports `forecast_error` beside its stated errors, and
# never in their place.
#
# ## Exercise
#
# Halve `s`. How do the first order's two errors change, and why? Then solve the model
# `krusell_smith` by both methods, and set their distance beside each one's `forecast_error`.
