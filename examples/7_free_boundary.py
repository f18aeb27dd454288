# %% [markdown]
# # 7. A system with a free boundary
#
# A firm's cash $w$ earns less than the interest rate $r$, and it closes if it runs out. It pays out
# whatever exceeds a level $\bar w$. Below that, its value solves
#
# $$r p = (\mu + (r - \lambda) w)\, p' + \tfrac12 \sigma^2 p'', \qquad p(0) = \ell, \quad
#   p'(\bar w) = 1 .$$
#
# These hold for any $\bar w$ that the firm might pick. So first let it be a parameter.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

from macropinn import compare, fd, models, pinn

SMALL = "MACROPINN_SMALL" in os.environ
plt.style.use("tableau-colorblind10")
primitives = {"r": 0.06, "lam": 0.02, "mu": 0.1, "sigma": 0.15, "scrap": 0.5}
parts = {
    "states": {"w": (0.0, lambda w_bar: w_bar)},
    "unknowns": {"p": lambda w: 1 + w},
    "equations": {
        "p": lambda w, p, p_w, p_ww, r, lam, mu, sigma: (
            (mu + (r - lam) * w) * p_w + sigma**2 / 2 * p_ww - r * p
        )
    },
    "boundaries": {"w": ({"p": lambda p, scrap: p - scrap}, {"p": lambda p_w: p_w - 1})},
}
fixed = models.System(parameters=primitives | {"w_bar": 0.5}, **parts)
levels = np.linspace(0.3, 1.1, 3 if SMALL else 17)
tried = [fd.solve(fixed.replace(w_bar=level)) for level in levels]
values = [float(each["p"].interp(w=0.25)) for each in tried]

# %% [markdown]
# The best level maximises the value at every $w$ at once, and at that level $p''(\bar w) = 0$. This
# "super contact" is one more condition, for one more unknown: $\bar w$ moves from the parameters to
# the `scalars`, with a guess. Both methods then find it together with $p$.

# %%
firm = models.System(
    parameters=primitives,
    scalars={"w_bar": 0.5},
    conditions={"super_contact": lambda p_ww, w_bar: p_ww(w_bar)},
    **parts,
)
reference = fd.solve(firm)
best = float(reference["w_bar"])
print(f"best of the levels tried: {levels[np.argmax(values)]:.2f}; by super contact: {best:.6f}")
if not SMALL:
    print(compare.errors(pinn.solve(firm), reference))

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(levels, values, ".-")
left.plot(best, reference["p"].interp(w=0.25), "o", color="black")
left.set(xlabel="payout level", ylabel="p(0.25)", title="super contact finds the peak")
for each, name in ((tried[0], "too low"), (tried[-1], "too high"), (reference, "best")):
    right.plot(each["w"], each["p"].differentiate("w", edge_order=2), label=name)
right.axhline(1, color="grey", linewidth=0.8)
right.set(xlabel="w", ylabel="p'", ylim=(0.7, 2.5), title="only the best touches 1 with no slope")
right.legend(frameon=False)
plt.show()

# %% [markdown]
# ## Exercise
# Where the level is too high, $p' < 1$ somewhere. What would the firm rather do there? Then raise
# `scrap` toward $\mu / r$. What happens to $\bar w$, and what does `fd.solve` say beyond that?
