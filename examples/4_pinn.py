# %% [markdown]
# # 4. A PINN from the residual up
#
# A claim on $\sqrt{x}$, where $x$ is a geometric Brownian motion reflected at both ends, is worth
#
# $$\rho v = \sqrt{x} + \mu x v' + \tfrac12 \sigma^2 x^2 v'', \qquad v'(0.5) = v'(5) = 0 .$$
#
# A PINN lets $v$ be a network, and makes the two sides agree at some points. With one hidden layer,
# $v = \sum_k c_k \tanh(a_k s + b_k)$ in $s = \log x$, and its derivatives can be written out.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import torch

from macropinn import compare, fd, models

SMALL = "MACROPINN_SMALL" in os.environ
plt.style.use("tableau-colorblind10")
rho, mu, sigma = 0.05, -0.02, 0.2
points = torch.linspace(np.log(0.5), np.log(5), 60, dtype=torch.float64)
start = torch.tensor(np.random.default_rng(0).normal(size=3 * 12))


def network(weights, s):
    """v and its first two derivatives in s."""
    a, b, c = weights.view(3, -1)
    unit = torch.tanh(s[:, None] * a + b)
    slope = 1 - unit**2
    return 10 * unit @ c, 10 * slope @ (a * c), -20 * (unit * slope) @ (a**2 * c)


def residuals(weights, boundary_weight=0.05):
    v, v_s, v_ss = network(weights, points)
    equation = rho * v - (points / 2).exp() - (mu - sigma**2 / 2) * v_s - sigma**2 / 2 * v_ss
    return torch.cat([equation / len(points) ** 0.5, boundary_weight * v_s[[0, -1]]])


# %% [markdown]
# Adam follows the gradient of the loss $|r|^2$. Gauss-Newton uses the whole Jacobian $J$ of the
# residuals, and solves $(J^\top J + \lambda I)\,\delta = -J^\top r$. Each step costs more, but a
# differential operator makes the loss a narrow valley, which a gradient alone cannot follow.


# %%
def adam(steps):
    weights, losses = start.clone().requires_grad_(), []
    optimiser = torch.optim.Adam([weights], lr=0.01)
    for _ in range(steps):
        optimiser.zero_grad()
        loss = residuals(weights).square().sum()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    return weights.detach(), losses


def gauss_newton(rows, steps):
    weights, damping, losses = start, 1.0, [float(rows(start).square().sum())]
    for _ in range(steps):
        jacobian = torch.func.jacrev(rows)(weights)
        normal = jacobian.T @ jacobian + damping * torch.eye(len(weights), dtype=torch.float64)
        trial = weights - torch.linalg.solve(normal, jacobian.T @ rows(weights))
        loss = float(rows(trial).square().sum())
        weights, damping = (
            (trial, max(damping / 3, 1e-14)) if loss < losses[-1] else (weights, damping * 4)
        )
        losses.append(min(loss, losses[-1]))
    return weights, losses


# %% [markdown]
# The third run forgets the boundary conditions. The equation then has many solutions, and the
# network finds one of them to many digits. **A small loss is not a right answer.**

# %%
steps = 100 if SMALL else 1000
runs = {
    "Adam": adam(10 * steps),
    "Gauss-Newton": gauss_newton(residuals, steps),
    "Gauss-Newton, no boundary": gauss_newton(lambda weights: residuals(weights, 0.0), steps),
}
claim = models.Diffusion(
    states={"x": (0.5, 5.0)},
    drift={"x": lambda x: mu * x},
    volatility={"x": lambda x: sigma * x},
    discount=rho,
    payoff=lambda x: x**0.5,
    boundaries={"x": (models.Slope(0), models.Slope(0))},
)
reference = fd.solve(claim)
x = torch.tensor(reference["x"].to_numpy())

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
errors = {}
for (name, (weights, losses)), style in zip(runs.items(), ("C0:", "C1--", "C3-."), strict=True):
    v = network(weights, x.log())[0].numpy()
    errors[name] = compare.errors({"x": x.numpy(), "v": v}, reference, model=claim)["v"]
    print(f"{name}: loss {losses[-1]:.1e}, error {errors[name]:.1e}")
    left.loglog(np.arange(1, len(losses) + 1), losses, style, label=name)
    right.plot(x, v, style)
right.plot(x, reference["v"], color="black", linewidth=0.8)
left.set(xlabel="step", title="loss")
right.set(xlabel="x", title="v, and the reference in black")
left.legend(loc="lower left")
plt.show()

# %% [markdown]
# ## Exercise
# Put the boundary back, and train on 5 points in place of 60. The loss will be smaller still.
# Evaluate the residual on 1000 fresh points: does it give the fault away? Would it have in the
# third run? `pinn.solve(claim)` reports both kinds of residual on fresh points for this reason.
