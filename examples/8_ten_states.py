# %% [markdown]
# # 8. Trusting a PINN in ten states
#
# Ten factors revert to zero, $dy_k = -\kappa y_k\, dt + \sigma_k\, dW_k$, and a claim pays
# $1 + |y|^2$. No grid fits. But this $v$ has a formula, so we can test a method that needs none.
#
# If a candidate $u$ leaves the residual $R = \text{payoff} + A u - \rho u$, then its error is
#
# $$v(y) - u(y) = \mathbb E \int_0^\infty e^{-\rho t} R(y_t)\, dt .$$
#
# So a residual of one sign adds up, and one that alternates cancels. `pinn.audit` estimates this
# integral from the equations alone.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import torch

from macropinn import data, models, pinn

SMALL = "MACROPINN_SMALL" in os.environ
plt.style.use("tableau-colorblind10")
count, rho, kappa = 4 if SMALL else 10, 0.05, 0.5
sigma = np.linspace(0.2, 0.4, count)
claim = models.Diffusion(
    states={"y": models.Vector(count, (-np.inf, np.inf))},
    focus={"y": (-1, 1)},
    drift={"y": lambda y: -kappa * y},
    volatility={"y": sigma},
    discount=rho,
    payoff=lambda y: 1 + (y**2).sum(axis=-1),
)
points = torch.tensor(np.random.default_rng(0).uniform(-1, 1, (5000, count)))


def exact(y):
    return 1 / rho + ((y**2).sum(axis=-1) + (sigma**2).sum() / rho) / (rho + 2 * kappa)


def true_error(values):
    return float((values - exact(points)).norm() / exact(points).norm())


# %% [markdown]
# Plant two errors. The shift has the smaller residual by far, and yet it is the larger error.

# %%
candidates = {
    "shifted": lambda y: exact(y) + 1.0,
    "rippled": lambda y: exact(y) + 0.2 * torch.sin(6 * y[:, 0]),
}
found = {
    name: (true_error(u(points)), pinn.audit(u, claim).to_dict()) for name, u in candidates.items()
}

# %% [markdown]
# Now a real network. `pinn.solve` audits its own result, and states the error with it.

# %%
if not SMALL:
    run = pinn.Run(claim)
    run.train()
    values = torch.tensor(run.evaluate(y=points.numpy())["v"])
    found["trained"] = true_error(values), data.summary(run.dataset())["audit"]

figure, ax = plt.subplots(figsize=(6.5, 3.4), layout="constrained")
for row, (name, (true, audit)) in enumerate(found.items()):
    print(f"{name}: error {true:.1e}, audit {audit['error']:.1e}, residual {audit['residual']:.1e}")
    ax.plot(audit["interval"], [row, row], "|-", color="C0", markersize=18, label="the audit")
    ax.plot(true, row, "o", color="black", markersize=4, label="true error")
    ax.plot(audit["residual"], row, "x", color="C1", label="residual")
ax.set(xscale="log", yticks=range(len(found)), yticklabels=list(found), ylim=(-0.5, 3))
ax.set(xlabel="relative size", title="the residual is not the error")
ax.legend(handles=ax.lines[:3], frameon=False, ncols=3, loc="upper center")
plt.show()

# %% [markdown]
# ## Exercise
# Plant an error that is zero on the focus, such as `relu(y[:, 0] - 1) ** 3`, and one that is only
# there. Which does the residual see, and which does the audit? Then audit a network of your own on
# `models.by_name("orchard")`, which has no such formula.
