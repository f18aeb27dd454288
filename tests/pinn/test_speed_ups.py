"""What makes training fast must leave its results as they are."""

import numpy as np
import pytest
import torch

from macropinn.pinn.core import cores, environment, optimisers, residuals
from macropinn.pinn.core.jets import Jet
from macropinn.pinn.core.network import Network
from macropinn.pinn.core.stages import Stage


def on_cores(count, compute):
    allowed = cores.CORES.set(count)
    try:
        with environment.torch_state(1):
            return compute()
    finally:
        cores.CORES.reset(allowed)


def test_a_step_is_the_same_to_the_bit_on_any_number_of_cores():
    network, rng = Network("net", 2, 1, 3, 20), np.random.default_rng(0)
    weights = {"net": torch.tensor(network.initial(rng, bias=0.3))}
    states, tests = Jet.states(torch.tensor(rng.random((2, 2000))), 1, 1), rng.random((40, 2000))

    def rows(trial, tape):
        (u,) = network(trial, states, tape)
        pde = u.second[0] + u.first[0] * u.value - 1
        return residuals.Rows({"pde": pde}, tests={"pde": torch.tensor(tests / 100)})

    def step():
        stage = Stage("test", ["net"], 1, None)
        return optimisers.levenberg_marquardt(rows, weights, stage, 0, {})[0]["net"]

    assert torch.equal(on_cores(1, step), on_cores(3, step))
    vector, jacobian = on_cores(3, lambda: residuals.linearise(rows, weights, ["net"]))
    assert torch.allclose(on_cores(3, lambda: rows(weights, None).vector()), vector)
    assert torch.allclose(jacobian[-40:], torch.tensor(tests / 100) @ jacobian[:-40])
    normal = on_cores(3, lambda: cores.gram(jacobian))
    assert torch.allclose(normal.triu(), (jacobian.T @ jacobian).triu())


@pytest.mark.parametrize(("order", "curved"), [(0, 0), (1, 0), (1, 1)])
def test_jets_of_a_lower_order_are_the_first_parts_of_full_ones(order, curved):
    def formula(x, y):
        return ((x**0.3 / y - x * y).asinh().softplus().log() + (1 - y**2.0).tanh()).exp()

    points = torch.tensor(np.random.default_rng(0).uniform(1, 2, (2, 5)))
    full, part = formula(*Jet.states(points, 1, 2)), formula(*Jet.states(points, order, curved))
    expected = torch.cat([full.value[None], full.first[: 2 * order], full.second[2 - curved :]])
    assert torch.equal(part.stacked(), expected)
    x, y = points
    assert torch.allclose(
        full.value, (x**0.3 / y - x * y).asinh().exp().log1p() * (1 - y**2).tanh().exp()
    )


def test_bending_a_step_again_gets_along_a_curved_valley_in_fewer_steps():
    def rows(trial, tape):
        x, y = trial["x"], trial["y"]
        return residuals.Rows({}, {"valley": torch.stack([1e3 * (y - (3 * x).sin()), x - 4])})

    def steps(bends):
        weights, memory = dict.fromkeys("xy", torch.tensor(0.0, dtype=torch.float64)), {}
        stage = Stage("test", ["x", "y"], 0, None, bends=bends)
        for step in range(500):
            weights, loss = optimisers.levenberg_marquardt(rows, weights, stage, step, memory)
            if loss < 1e-12:
                assert float(weights["x"]) == pytest.approx(4)
                return step

    assert steps(4) < 0.7 * steps(0)
