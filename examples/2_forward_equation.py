# %% [markdown]
# # 2. The forward equation is the transpose
#
# The generator $A$ tells how values change: $(Av)_i = \sum_j A_{ij} v_j$. Its transpose tells how
# masses do. With entrants $\psi$, the stationary masses $g$ solve
#
# $$A^\top g + \psi = 0 \quad\text{where firms stay}, \qquad g = 0 \quad\text{where they exit}.$$
#
# No second discretisation is needed, $g$ cannot be negative, and entry equals exit exactly.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

from macropinn import fd

SMALL = "MACROPINN_SMALL" in os.environ
plt.style.use("tableau-colorblind10")
growth, sigma, discount, top = -0.01, 0.2, 0.05, 3.0

grid = fd.Grid.uniform([(0.1, top)], [600])
(x,) = grid.axes
generator = fd.Generator.build(grid, [growth * x], [sigma * x])
v, exits = fd.solve_stopping(generator, discount, payoff=x - 1, obstacle=0.0)

entrants = ((x > 0.9) & (x < 1.3)) * grid.cell_sizes()
entrants /= entrants.sum()
masses = fd.stationary_masses(generator, exits, entrants)
inflow = generator.matrix().T @ masses
print(f"entry {entrants.sum():.10f}, exit {inflow[exits].sum():.10f}")

# %% [markdown]
# Now follow firms one by one, $dx = \mu x\,dt + \sigma x\,dW$, until they cross the threshold. With
# one entrant a year, the stationary mass in a bin is the time that an average firm spends there.

# %%
rng, count, dt = np.random.default_rng(0), 2000 if SMALL else 50_000, 0.02
threshold, bins = x[exits].max(), np.linspace(0.1, top, 59)
firms, years = rng.uniform(0.9, 1.3, count), np.zeros(bins.size - 1)
while firms.size:
    years += dt * np.histogram(firms, bins)[0] / count
    firms = firms * (1 + growth * dt + sigma * np.sqrt(dt) * rng.standard_normal(firms.size))
    firms = np.minimum(firms, 2 * top - firms)
    firms = firms[firms > threshold]
print(f"expected life: {masses.sum():.2f} years by the KFE, {years.sum():.2f} by simulation")

figure, ax = plt.subplots(figsize=(6.5, 3.4), layout="constrained")
ax.stairs(years / np.diff(bins), bins, fill=True, color="C4", label="simulation")
ax.plot(x, masses / grid.cell_sizes(), color="black", label="transpose of the generator")
ax.axvline(threshold, color="C1", linestyle="dashed", label="exit threshold")
ax.set(xlabel="productivity x", ylabel="density")
ax.legend()
plt.show()

# %% [markdown]
# ## Exercise
# The simulated life is a little too long, and more firms will not cure that. Why? Quarter `dt` and
# find the order of the bias. Then move the threshold up by $0.58\,\sigma x \sqrt{dt}$, as
# `fd.simulate` does for banks, and look again.
