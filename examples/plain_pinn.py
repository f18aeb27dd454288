"""A plain PINN in torch, as an example of a method that the suite can score.

    macropinn suite wells pareto two_states --method examples/plain_pinn.py:solve --only v

It minimises the squared residuals of discount v = payoff + A v and of the conditions at the ends.
"""

import torch
from torch.nn import Linear, Sequential, Tanh

from macropinn import models

POINTS, WIDTH, ADAM_STEPS, LBFGS_STEPS = 400, 24, 300, 700


def solve(model):
    """Returns v, as a function of a matrix with a row for each point."""
    is_plain = isinstance(model, models.Diffusion) and model.is_plain
    if not is_plain or model.exit_value is not None or model.extent != model.box:
        raise models.InputError("This PINN takes a Diffusion on a finite box, with no choices.")
    states = list(model.box)
    low, high = torch.tensor([*model.box.values()], dtype=torch.float64).T
    inside = low + (high - low) * torch.rand(POINTS, len(states))
    layers = Linear(len(states), WIDTH), Tanh(), Linear(WIDTH, WIDTH), Tanh(), Linear(WIDTH, 1)
    network = Sequential(*layers).double()

    def given(role, x):  # One of the model's functions, at the points.
        points = dict(zip(states, x.detach().numpy().T, strict=True))
        return torch.tensor(model.evaluate(role, points))

    def value(x):
        return scale * network(2 * (x - low) / (high - low) - 1)[:, 0]

    def slope(y, x, k):
        return torch.autograd.grad(y.sum(), x, create_graph=True)[0][:, k]

    def loss():
        optimiser.zero_grad()
        v = value(x := inside.clone().requires_grad_())
        gain, misses = given("payoff", x) - model.discount_rate * v, 0.0
        for k, state in enumerate(states):
            drift, sigma = given(f"drift['{state}']", x), given(f"volatility['{state}']", x)
            gain = gain + drift * (v_x := slope(v, x, k)) + sigma**2 / 2 * slope(v_x, x, k)
            for side, place in enumerate(model.box[state]):
                end = inside[: POINTS // 10].index_fill(1, torch.tensor(k), place).requires_grad_()
                wanted = given(model.end_role(state, side), end)
                found, unit = value(end), 1.0
                if isinstance(model.end(state, side), models.Slope):
                    found, unit = slope(found, end, k), high[k] - low[k]
                misses += ((found - wanted) * unit).square().mean()
        (total := ((gain / model.discount_rate).square().mean() + misses) / scale**2).backward()
        return total

    scale = float(given("payoff", inside).abs().mean() / model.discount_rate) or 1.0
    optimiser = torch.optim.Adam(network.parameters(), lr=1e-2)
    for _ in range(ADAM_STEPS):
        optimiser.step(loss)
    until = {"max_iter": LBFGS_STEPS, "tolerance_grad": 0, "tolerance_change": 0}
    optimiser = torch.optim.LBFGS(network.parameters(), line_search_fn="strong_wolfe", **until)
    optimiser.step(loss)
    return lambda x: value(torch.as_tensor(x).reshape(len(x), -1))
