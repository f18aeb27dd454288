"""What a step on `pinn.residuals` costs, beside a loss that is written by hand."""

import torch
from common import choose, publish, timed
from torch.nn import Linear, Sequential, Tanh

from macropinn import models, pinn

POINTS, WIDTH, STEPS = 2000, 32, 100


def _slope(y, x):
    return torch.autograd.grad(y.sum(), x, create_graph=True)[0][:, 0]


def _leland(network, points, p, _):
    v = network(x := points.detach().requires_grad_())[:, 0]
    v_x, assets = _slope(v, x), x[:, 0]
    gain = p["payout"] * assets - (1 - p["tax"]) * p["coupon"] - p["rate"] * v
    gain = gain + (p["rate"] - p["payout"]) * assets * v_x
    gain = gain + (p["volatility"] * assets) ** 2 / 2 * _slope(v_x, x)
    return torch.minimum(-gain, v)[:-2].square().mean() + v[-2] ** 2 + (v[-1] - 3) ** 2


def _contract(network, points, p, scalars):
    b = network(x := points * scalars["w_bar"] / 50)[:, 0]
    b_w, w = _slope(b, x), x[:, 0]
    gain = p["mu"] + p["gamma"] * w * b_w + p["sigma"] ** 2 / 2 * _slope(b_w, x) - p["r"] * b
    ends = b[-2] - p["L"], b_w[-1] + 1, p["r"] * b[-1] + p["gamma"] * w[-1] - p["mu"]
    return gain.square().mean() + sum(x**2 for x in ends)


def _aiyagari(network, points, p, scalars):
    v = network(x := points.detach().requires_grad_())[:, 0]
    v_a, (a, z) = _slope(v, x).clamp(min=1e-6), x.unbind(1)
    other, c = network(torch.stack([a, 3 - z], 1))[:, 0], v_a ** (-1 / p["gamma"])
    saving = 0.04 * z + scalars["r"] * a - c
    gain = -1 / c + saving * v_a + p["lambda_low"] * (other - v) - p["rho"] * v
    return gain.square().mean() + saving[-4:-2].clamp(max=0).square().mean()


def _ours(network, points, model, scalars):
    return sum(x.square().sum() for x in pinn.residuals(model, network, points, scalars).values())


def _steps(loss, *arguments):
    for _ in range(STEPS):
        loss(*arguments).backward()


def cost_of_a_step():
    torch.set_num_threads(1)
    rows = []
    for name, by_hand, numbers in (
        ("leland", _leland, {}),
        ("contract", _contract, {"w_bar": 50.0}),
        ("aiyagari", _aiyagari, {"r": 0.04}),
    ):
        torch.manual_seed(0)
        points = pinn.sample(model := models.by_name(name), POINTS)
        layers = Linear(points.shape[1], WIDTH), Tanh(), Linear(WIDTH, WIDTH), Tanh()
        network = Sequential(*layers, Linear(WIDTH, 1)).double()
        # As after the first steps, v rises with the first state. Otherwise no control is best.
        for layer in network[::2]:
            layer.weight.data.abs_().div_(layer.in_features)
        scalars = {k: points.new_tensor(x).requires_grad_() for k, x in numbers.items()}
        hand, ours = (
            1e3 / STEPS * timed(_steps, loss, network, points, given, scalars, repeats=3)[1]
            for loss, given in ((by_hand, model.to_dict()), (_ours, model))
        )
        rows.append([name, hand, ours, ours / hand])
    publish("cost_of_a_step", ["model", "ms by hand", "ms by pinn.residuals", "ratio"], rows)


if __name__ == "__main__":
    choose([cost_of_a_step])
