"""Both models in DeepXDE, as its users would write them: Adam, then L-BFGS.

The equations, ansatz and loss weights are the paper's. The networks are smaller than the paper's,
which serves DeepXDE better on a budget of minutes. Each function yields (seconds, candidate).
"""

import os
import time

import numpy as np
import torch

from macropinn.models import bank, bs

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde  # noqa: E402

dde.config.set_default_float("float64")
jacobian, hessian = dde.grad.jacobian, dde.grad.hessian


def _train(model, variables, weights, budget, snapshot):
    """Half the time for each optimiser, with snapshots off the clock."""
    spent, marks = 0.0, list(budget / 2.0 ** np.arange(5, -1, -1))
    for optimiser, until in (("adam", budget / 2), ("L-BFGS", budget)):
        dde.optimizers.LBFGS_options.update(iter_per_step=20, fun_per_step=25, gtol=0)
        model.compile(
            optimiser,
            lr=1e-3,
            loss_weights=weights,
            external_trainable_variables=variables,
            verbose=0,
        )
        while spent < until:
            began = time.perf_counter()
            # What `Model.train` does in each iteration, without its logging.
            model.train_step(*model.data.train_next_batch())
            spent += time.perf_counter() - began
            if marks and spent >= marks[0]:
                marks.pop(0)
                yield spent, snapshot()


def solve_bs(p, budget):
    dde.config.set_random_seed(0)
    eta_star, q_star = dde.Variable(0.4), dde.Variable(1.0)
    net = dde.nn.FNN([10, 64, 64, 64, 64, 2], "swish", "Glorot normal")
    net.apply_feature_transform(lambda x: x * eta_star * torch.arange(1, 11))

    def ansatz(x, y):
        gap = (eta_star * (x - 1)) ** 2
        return torch.cat([gap * y[:, :1] + q_star, x * eta_star * gap * y[:, 1:] - x**2 + 2 * x], 1)

    net.apply_output_transform(ansatz)

    def local_at(x, y):
        sizes = y[:, :1] - bs.q_low(p), y[:, 1:]
        slopes = [x * jacobian(y, x, i=k) / size for k, size in enumerate(sizes)]
        return sizes, slopes, bs.dynamics(p, x * eta_star, sizes[0], *slopes)

    def pde(x, y):
        sizes, slopes, local = local_at(x, y)
        rows = [
            (x**2 * hessian(y, x, component=k) + size * (slope * (1 - slope) - rate))
            * local.s_eta**2
            * sizes[1]
            for k, (size, slope, rate) in enumerate(
                zip(sizes, slopes, (local.q_slope_rate, local.theta_slope_rate), strict=True)
            )
        ]
        return [
            *rows,
            *(jacobian(y, x, i=k).clamp(max=0) for k in (0, 1)),
            net(torch.zeros(1, 1))[:, :1] - bs.q_low(p),
        ]

    def snapshot():
        x = torch.linspace(1e-5, 1, 10_000)[:, None].requires_grad_()
        y = net(x)
        found = {
            "eta": x * eta_star,
            "q": y[:, :1],
            "theta_hat": y[:, 1:],
            "psi": local_at(x, y)[2].psi,
        }
        dde.grad.clear()
        return {name: values.detach().numpy().ravel() for name, values in found.items()}

    points = np.append(np.linspace(0, 1, 1001)[1:], np.linspace(0, 2.5e-4, 11)[1:])[:, None]
    problem = dde.data.PDE(dde.geometry.Interval(0, 1), pde, [], anchors=points)
    yield from _train(
        dde.Model(problem, net), [eta_star, q_star], [1e6, 1e6, 1e6, 1e6, 1], budget, snapshot
    )


def solve_bank(p, budget):
    dde.config.set_random_seed(0)
    rate = dde.Variable(100 * (p.r + bank.highest_loan_rate(p)) / 2)
    low, high = (torch.tensor(ends) for ends in zip(*bank.box(p).values(), strict=True))
    net = dde.nn.FNN([2, 32, 32, 32, 32, 2], "tanh", "Glorot normal")
    net.apply_feature_transform(lambda x: 2 * (x - low) / (high - low) - 1)
    net.apply_output_transform(
        lambda x, y: torch.cat([y[:, :1], y[:, 1:] * (y[:, :1] > x[:, :1])], 1)
    )

    def loan_rate():
        return (rate / 100).clamp(min=p.r + 1e-5)

    def pde(x, y):
        e, z, v, g = x[:, :1], x[:, 1:], y[:, :1], y[:, 1:]
        (payoff, drift_e), drift_z, psi = (
            bank.flows(p, e, z, loan_rate()),
            bank.drift_z(p, z),
            bank.entrant_density(p, e, z),
        )
        bends = [p.sigma**2 / 2 * hessian(y, x, component=k, i=1, j=1) for k in (0, 1)]
        generator = (
            drift_e * jacobian(y, x, i=0, j=0) + drift_z * jacobian(y, x, i=0, j=1) + bends[0]
        )
        inflow = bends[1] - jacobian(drift_e * g, x, j=0) - jacobian(drift_z * g, x, j=1)
        inside = psi * (e > p.e_min)
        entry = (v * inside).sum() / inside.sum() - p.c_e
        return [
            torch.minimum(p.r * v - payoff - generator, v - e),
            (inflow + psi) * (v > e),
            entry.expand_as(v),
        ]

    def flux(x, y, _):
        return bank.drift_z(p, x[:, 1:]) * y[:, 1:] - p.sigma**2 / 2 * jacobian(y, x, i=1, j=1)

    def z_ends(x, on_boundary):
        return on_boundary and np.isclose(x[1], (p.z_min, p.z_max)).any()

    box = dde.geometry.Rectangle(low.tolist(), high.tolist())
    conditions = [
        dde.icbc.DirichletBC(
            box, lambda x: x[:, :1], lambda x, on: on and np.isclose(x[0], p.e_min)
        ),
        dde.icbc.OperatorBC(box, lambda x, y, _: jacobian(y, x, i=0, j=1), z_ends),
        dde.icbc.OperatorBC(box, flux, z_ends),
    ]

    def snapshot():
        e, z = np.meshgrid(
            *(np.linspace(*ends, 400) for ends in bank.box(p).values()), indexing="ij"
        )
        v, g = net(torch.tensor(np.stack([e.ravel(), z.ravel()], 1))).detach().numpy().T
        return {"e": e.ravel(), "z": z.ravel(), "v": v, "g": g, "r_l": float(loan_rate().detach())}

    problem = dde.data.PDE(box, pde, conditions, num_domain=4096, num_boundary=512)
    yield from _train(
        dde.Model(problem, net), [rate], [1e6, 5e4, 1e3, 1e2, 1e3, 1e5], budget, snapshot
    )
