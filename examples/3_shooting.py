# %% [markdown]
# # 3. Shooting for the payout boundary
#
# In Brunnermeier and Sannikov (2014) the price of capital $q$ and the experts' marginal value of
# wealth $\theta$ solve two second-order equations in the wealth share $\eta$, with
#
# $$q(0) = \underline q, \quad \theta(0^+) = \infty, \quad
#   \theta(\eta^*) = 1, \quad q'(\eta^*) = \theta'(\eta^*) = 0 .$$
#
# The boundary $\eta^*$ is unknown. The left conditions leave one number free: how far $q$ lies
# above $\underline q$ at some tiny $\eta$. Pick it, integrate, and see which slope vanishes first.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

from macropinn import fd, models

SMALL = "MACROPINN_SMALL" in os.environ
plt.style.use("tableau-colorblind10")
economy = models.BrunnermeierSannikov()
shooter = fd.Shooter(economy)

# %% [markdown]
# If $q$ peaks first, the start was too low. If $\theta$ flattens first, or $q$ runs away, it was
# too high. That is all that bisection needs.

# %%
low, high = shooter.bracket()
for round_number in range(1, 41):
    middle = (low + high) / 2
    shot = shooter.shot(middle)
    low, high = (middle, high) if shot.miss < 0 else (low, middle)
    if round_number % 8 == 0:
        print(f"shot {round_number}: ends at eta = {shot.eta[-1]:.9f}, misses by {shot.miss:+.1e}")
reference = fd.solve(economy)
print(f"fd.solve: {float(reference['eta_star']):.9f} +- {reference['eta_star'].uncertainty:.0e}")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
offsets = np.linspace(-0.02, 0.02, 6 if SMALL else 24)
fan = [shooter.shot(middle + offset) for offset in offsets]
for missed in fan:
    colour = "C0" if missed.miss < 0 else "C1"
    left.plot(missed.eta, missed.q, color=colour, linewidth=0.8, marker=".", markevery=[-1])
left.plot(shot.eta, shot.q, color="black", linewidth=2, marker="o", markevery=[-1])
left.set(
    xlabel="eta", ylabel="q", ylim=(0.6, 2), title="too low (blue), too high (orange), and the hit"
)
right.plot(offsets, [missed.miss for missed in fan], ".-", color="black")
right.axhline(0, color="grey", linewidth=0.8)
right.set(xlabel="log of the starting premium, less the right one", title="the miss")
plt.show()

# %% [markdown]
# ## Exercise
# The shots start at $\log\eta$ = `-shooter.depth`. Try `fd.Shooter(economy, shallower=0.1).hit()`,
# and then 0.2 and 0.5. How many digits of $\eta^*$ does each give? Then raise `a` toward 0.125 and
# watch the right-hand figure: what happens to its zero when the equilibrium ceases to exist?
