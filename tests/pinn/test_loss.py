"""The equations as the loss of a user's network."""

import runpy

import numpy as np
import pytest
import torch
from scipy.interpolate import PchipInterpolator

from macropinn import compare, models, pinn, suite, sweep
from macropinn.models import InputError
from macropinn.models.as_declarations import as_declared
from macropinn.pinn.loss.graphs import _ThroughNumPy

LELAND = models.by_name("leland")


def sizes(rows):
    """As relative residuals."""
    return {name: float(x.detach().norm()) / 1e3 for name, x in rows.items()}


def network(inputs, outputs):
    torch.manual_seed(0)
    layers = torch.nn.Linear(inputs, 16), torch.nn.Tanh(), torch.nn.Linear(16, outputs)
    return torch.nn.Sequential(*layers)


def exact(*functions):
    """Its derivatives are differences."""
    own = [lambda *at, f=f: f(*at) + 0 * sum(at) for f in functions]
    return lambda x: torch.stack([_ThroughNumPy.apply(f, *x.unbind(1)) for f in own], 1)


@pytest.mark.parametrize(
    "family",
    [
        "leland",
        "merton",
        "merton_without_rules",
        "two_states",
        "contract",
        "european",
        "menu_cost",
        "dividends",
        "regulator_transition",
        "jump_default",
    ],
)
def test_the_exact_solution_gives_zero_and_another_does_not(family):
    known = (case := suite.draw(family, 1)).known
    right = exact(*(known.all_fields[x] for x in getattr(case.model, "unknowns", ["v"])))
    numbers = {name: known.scalars[name] for name in getattr(case.model, "guessed_numbers", ())}
    points = pinn.sample(case.model, 100)
    assert max(sizes(pinn.residuals(case.model, right, points, numbers)).values()) < 2e-4
    wrong = pinn.residuals(case.model, lambda x: 1.05 * right(x), points, numbers)
    assert max(sizes(wrong).values()) > 1e-3


def game(**control):
    """With q = 1.1 and this discount, u = -(x - 1 - m / 2), and x is normal."""
    agents = models.Diffusion(
        parameters={"m": 2.0, "q": 1.1},
        states={"x": (-2.0, 6.0), "z": models.Regimes([0, 1], [[0, 0.2], [0.6, 0]])},
        controls={"u": models.Control(**control)},
        drift={"x": lambda u: u},
        volatility={"x": 0.6},
        payoff=lambda x, u, m, q: -(u**2 + q * (x - 1 - m / 2) ** 2) / 2,
        discount=0.1,
    )
    return models.Equilibrium(agents, {"m": (0.0, 4.0)}, {"mean": lambda m, mean_x: m - mean_x})


def games_solution(points, bend=1.0):
    x, z = points.unbind(1)
    g = (-((x - 2) ** 2) / 0.36).exp() / (np.pi * 0.36) ** 0.5 * (0.75 - z / 2)
    return torch.stack([-bend * (x - 2) ** 2 / 2 - 1.8, g], 1)


@pytest.mark.parametrize("control", [{}, {"rule": lambda v_x: v_x}])
def test_a_density_and_its_price_give_zero_and_their_gradients_are_right(control):
    points = pinn.sample(model := game(**control), 60)
    rows = sizes(pinn.residuals(model, games_solution, points, {"m": 2.0}))
    assert max(rows[x] for x in ("hjb", "kfe", "g at x_min", "mass", "mean")) < 1e-6

    def total(bend, m, q):
        found = pinn.residuals(model, lambda x: games_solution(x, bend), points, {"m": m, "q": q})
        return torch.stack([x.square().sum() for x in found.values()]) / 1e6

    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (1.2, 1.9, 1.0)]
    assert torch.autograd.gradcheck(total, inputs, eps=1e-4, rtol=1e-3)


@pytest.mark.parametrize("name", ["leland", "hopenhayn"])
def test_our_own_density_with_exit_and_entry_gives_zero(name):
    run = pinn.Run(model := models.by_name(name))
    run.train()
    (state,), found = model.outline.states, run.dataset(errors=False)

    def trained(points):
        own = run.evaluate(**{state: points.detach().numpy()[:, 0]})
        step = points[:, 0] - points[:, 0].detach()
        parts = (
            [torch.tensor(own[x]) for x in (k, f"{k}_{state}", f"{k}_{state}{state}")] for k in "vg"
        )
        return torch.stack([a + b * step + c * step**2 / 2 for a, b, c in parts], 1)

    prices = {x: float(found[x]) for x in getattr(model, "prices", ())}
    rows = sizes(pinn.residuals(model, trained, pinn.sample(model, 100), prices))
    # The conditions' integrals are by a fixed rule, which does not know where agents exit.
    assert max(rows.values()) < 1e-3 and max(rows["hjb"], rows["kfe"]) < 1e-5, rows


def test_a_borrowing_limit_has_a_row_that_only_a_wrong_slope_moves():
    run = pinn.Run(model := models.by_name("huggett"))
    run.train()
    price = float(run.dataset(errors=False)["r"])

    def trained(points, tilt=0.0):
        a, z = points.detach().numpy().T
        own = {k: torch.tensor(x) for k, x in run.evaluate(a=a, z=z).items()}
        step = points[:, 0] - points[:, 0].detach()
        return own["v"] + (1 + tilt) * own["v_a"] * step

    points = pinn.sample(model, 200)
    assert max(sizes(pinn.residuals(model, trained, points, {"r": price})).values()) < 1e-5
    borrowing = pinn.residuals(model, lambda x: trained(x, -0.1), points, {"r": price})
    assert sizes(borrowing)["v at a_min"] > 1e-3


@pytest.mark.parametrize("name", sorted({*models.catalog.names()} - {"krusell_smith"}))
def test_every_model_has_a_finite_loss_and_gradient_in_single_precision(name):
    declared, points = as_declared(model := models.by_name(name)), pinn.sample(name, 60)
    numbers = getattr(declared, "guessed_numbers", getattr(declared, "central_prices", {}))
    if isinstance(declared, models.Transition):
        prices = getattr(declared.after, "central_prices", {})
        numbers = {k: lambda t, x=x: x + 0 * t for k, x in prices.items()}
    own = network(points.shape[1], len(getattr(declared, "unknowns", "v")))
    loss = sum(x.square().sum() for x in pinn.residuals(model, own, points, numbers).values())
    loss.backward()
    assert (
        loss.dtype == torch.float32
        and own[0].weight.grad.isfinite().all()
        and own[0].weight.grad.any()
    )


def test_a_function_that_is_a_table_is_read_through_numpy():
    table = PchipInterpolator([0, 0.5, 1], [1, 2, 4])
    model = models.Diffusion(states={"x": (0.0, 1.0)}, payoff=lambda x: table(x), discount=0.5)
    rows = pinn.residuals(model, exact(lambda x: 2 * table(x)), pinn.sample(model, 30))
    assert max(sizes(rows).values()) < 1e-9


@pytest.mark.slow
def test_the_example_finds_a_free_boundary(root):
    torch.manual_seed(0)
    found = runpy.run_path(str(root / "examples/plain_pinn.py"))["solve"](
        model := models.by_name("contract")
    )
    assert compare.errors(found, model=model)["b"] < 1e-3


@pytest.mark.parametrize(
    ("name", "columns", "scalars", "cause"),
    [
        ("aiyagari", 1, {}, "scalars={'r': ...}"),
        ("aiyagari", 3, {"r": 0.04}, "v, and perhaps g"),
        ("aiyagari", 1, {"r": 0.04, "gama": 2.0}, "Did you mean 'gamma'"),
        ("aiyagari", 1, {"r": 0.04, "a_max": 20.0}, "moves the range"),
        ("aiyagari", 1, {"r": [0.04, 0.05]}, "one number"),
        ("aiyagari_shock", 1, {"r": 0.04}, "function of t"),
        ("contract", 2, {"w_bar": 50.0}, "one for each of b"),
        ("dividends", 2, {}, "v alone"),
    ],
)
def test_a_bad_call_gets_its_cause(name, columns, scalars, cause):
    points = pinn.sample(name, 20)
    with pytest.raises(InputError, match=cause):
        pinn.residuals(name, network(points.shape[1], columns), points, scalars)


def test_bad_points_and_aggregate_risk_are_refused():
    with pytest.raises(InputError, match=r"shape \(points, 1\)"):
        pinn.residuals(LELAND, network(1, 1), torch.zeros(5, 2))
    model = models.Diffusion(states={"x": (-1.0, 1.0)}, payoff=lambda x: np.sqrt(x), discount=0.1)
    with pytest.raises(InputError, match="payoff"):
        pinn.residuals(model, network(1, 1), pinn.sample(model, 10))
    with pytest.raises(InputError, match="whole distribution"):
        pinn.sample("krusell_smith", 10)


def test_a_callback_sees_each_step_and_may_stop_the_training():
    seen = []
    found = pinn.solve(LELAND, callback=seen.append)
    assert [x["loss"] for x in seen] == found["loss"].values.tolist() and seen[0]["step"] == 1
    with pytest.warns(models.MacropinnWarning) as caught:
        found = pinn.solve(LELAND, callback=lambda x: x["step"] == 3)
    assert found.sizes["step"] == 3 and found.stop_reason == "callback" and not found.converged
    assert any("did not converge" in str(x.message) for x in caught)


def test_a_family_carries_the_stated_error_of_each_field(tmp_path):
    sweep.run(LELAND, sweep.grid({"volatility": [0.2, 0.3]}), tmp_path, workers=1)
    stated = sweep.open_family(tmp_path)["v_relative_uncertainty"].values
    assert stated.shape == (2,) and (stated > 0).all() and (stated < 1e-5).all()
