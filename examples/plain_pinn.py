"""A plain PINN in torch, as an example of a method that the suite can score.

    macropinn suite wells pareto two_states --method examples/plain_pinn.py:solve --only v

Its loss is the sum of squares of `pinn.residuals`, so it holds no equation of its own.
"""

import torch
from torch.nn import Linear, Parameter, Sequential, Tanh
from torch.nn.functional import softplus

from macropinn import models, pinn

POINTS, WIDTH, ADAM_STEPS, LBFGS_STEPS = 400, 24, 1000, 700


def solve(model):
    """Returns v, or a System's unknowns, as a function of a matrix with a row for each point."""
    guesses, ranges = getattr(model, "guessed_numbers", {}), {}
    count = len(model.unknowns) if isinstance(model, models.System) else 1
    if isinstance(model, models.Equilibrium):
        ranges = model.ranges
    elif getattr(getattr(model, "after", model), "prices", None):
        raise models.InputError("This PINN learns no density over time, and so no path of prices.")
    points = pinn.sample(model, POINTS)
    middle, spread = points.mean(0), 2 * points.std(0)
    layers = Linear(points.shape[1], WIDTH), Tanh(), Linear(WIDTH, WIDTH), Tanh()
    # Markets clear under the density, so with prices that is one more column.
    columns = count + bool(ranges)
    network = Sequential(*layers, Linear(WIDTH, columns)).double()
    # The outputs' sizes, and the unknown numbers, train as factors on a first guess.
    sizes, factors = (Parameter(points.new_zeros(n)) for n in (columns, len(guesses | ranges)))
    weights = [*network.parameters(), sizes, factors]

    def fields(x):
        found = network((x - middle) / spread)
        return (3 * sizes).exp() * torch.cat([found[:, :count], softplus(found[:, count:])], 1)

    def number(name, weight):
        if name in ranges:
            return ranges[name][0] + (ranges[name][1] - ranges[name][0]) * weight.sigmoid()
        return guesses[name] * weight.exp() if guesses[name] else weight

    def loss():
        optimiser.zero_grad()
        numbers = {k: number(k, x) for k, x in zip(guesses | ranges, factors, strict=True)}
        total = sum(
            x.square().sum() for x in pinn.residuals(model, fields, points, numbers).values()
        )
        total.backward()
        return total

    optimiser = torch.optim.Adam(weights, lr=1e-2)
    for step in range(ADAM_STEPS):
        # A free boundary would run off while the network is still far too small.
        factors.requires_grad_(step >= ADAM_STEPS // 2)
        optimiser.step(loss)
    optimiser = torch.optim.LBFGS(weights, max_iter=LBFGS_STEPS, line_search_fn="strong_wolfe")
    optimiser.step(loss)
    return lambda x: fields(torch.as_tensor(x).reshape(len(x), -1))[:, :count].squeeze(1)
