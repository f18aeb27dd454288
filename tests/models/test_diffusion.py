from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import solve_continuous_lyapunov
from scipy.stats import multivariate_normal

from macropinn import compare, data, fd, pinn
from macropinn.models import Bank, Diffusion, InputError

pytestmark = pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")

NAMES = ["leland", "ornstein_uhlenbeck", "geometric", "manufactured"]
PLANT = Diffusion(
    states={"x": (0.1, 1.0)},
    drift={"x": lambda x: -0.01},
    volatility={"x": lambda x: 0.01 * x},
    discount=0.05,
    payoff=lambda x: x**0.5,
    exit_value=lambda x: 10.0,
)


def error(solution, known, name):
    field, exact = known["EXACT"][name]
    return compare.errors(solution, exact, model=known[name], columns=[field])[field]


@pytest.mark.parametrize("name", NAMES)
def test_classical_errors_fall_at_second_order_and_are_stated(closed_forms, name):
    model, field = closed_forms[name], closed_forms["EXACT"][name][0]
    coarse, fine = (fd.solve(model, grid=[n] * len(model.states)) for n in (49, 193))
    errors = [error(solution, closed_forms, name) for solution in (coarse, fine)]
    assert 1.7 < np.log(errors[0] / errors[1]) / np.log(4) < 2.4
    assert errors[1] < fine[field].relative_uncertainty < 12 * errors[1]
    assert error(fd.solve(model), closed_forms, name) < 1e-4


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.usefixtures("no_stated_errors")
def test_the_pinn_meets_the_closed_forms(closed_forms, name):
    solution = pinn.solve(closed_forms[name], quick=True)
    assert error(solution, closed_forms, name) < 2e-4
    if name == "leland":
        for each in (solution, fd.solve(closed_forms[name])):
            assert float(each["exit_threshold"]) == pytest.approx(
                closed_forms["default_threshold"], rel=1e-3
            )


def test_both_methods_agree_with_exit_and_entry():
    firms = replace(
        PLANT, volatility={"x": lambda x: 0.1 * x}, entry=lambda x: np.exp(-20 * (x - 0.6) ** 2)
    )
    graded = compare.errors(pinn.solve(firms, quick=True), fd.solve(firms))
    assert graded["v"] < 1e-4 and graded["g"] < 5e-3 and graded["mass"] < 5e-3


def test_the_bank_runs_through_the_same_pieces(bank):
    solution = fd.solve(Bank().at_rate(float(bank["r_l"]), float(bank["m"])), grid="2049x129")
    assert float(solution["mean_e"]) == pytest.approx(float(bank["mean_equity"]), rel=0.01)
    assert (
        np.abs(solution["v"].interp(e=bank["e"][::10], z=bank["z"]) - bank["v"][::10]).mean() < 2e-3
    )


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({}, "none enters"),
        ({"exit_value": None, "entry": 1.0}, "none leaves"),
        ({"exit_value": None, "volatility": {}}, "one point"),
    ],
)
def test_a_missing_density_has_its_reason(changes, reason):
    solution = fd.solve(replace(PLANT, **changes), grid=200)
    assert "g" not in solution and reason in solution.attrs["missing_density"]


@pytest.mark.parametrize("solve", [fd.solve, pinn.solve])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"payoff": lambda x: np.log(x - 0.5)}, r"payoff is (nan|-inf) at x = 0\.\d"),
        ({"drift": {"x": lambda x: x[:3]}}, r"drift\['x'\] returned shape \(3,\)"),
    ],
)
def test_a_failing_function_is_named_with_its_point(solve, changes, message):
    with pytest.raises(InputError, match=message):
        solve(replace(PLANT, **changes))


@pytest.mark.usefixtures("no_stated_errors")
@pytest.mark.slow
def test_the_pinn_follows_a_flux_that_circles():
    """A linear drift gives a normal density, whose covariance solves Lyapunov's equation."""
    pull, noise = np.array([[-0.5, 0.4], [-0.4, -0.5]]), np.diag([0.25, 0.09])
    model = Diffusion(
        states={"x": (-3, 3), "y": (-2.5, 2.5)},
        drift={"x": lambda x, y: 0.4 * y - 0.5 * x, "y": lambda x, y: -0.5 * y - 0.4 * x},
        volatility={"x": 0.5, "y": 0.3},
        discount=0.05,
        payoff=1.0,
    )
    normal = multivariate_normal(cov=solve_continuous_lyapunov(pull, -noise))
    g = pinn.solve(model, quick=True)["g"]
    exact = normal.pdf(np.stack(np.meshgrid(g["x"], g["y"], indexing="ij"), -1))
    assert np.abs(g - exact).max() < 2e-3 * exact.max()


@pytest.mark.usefixtures("no_stated_errors")
@pytest.mark.usefixtures("steady_clock")
def test_a_resumed_line_ends_where_an_unbroken_one_does(tmp_path):
    firms = replace(PLANT, volatility={"x": lambda x: 0.1 * x}, entry=1.0)
    run, whole = (pinn.Run(firms, pinn.Settings(quick=True)) for _ in range(2))
    whole.train()
    while run.train(0.3, tmp_path / "run.npz") == "time_limit":
        run = pinn.load(tmp_path / "run.npz", firms)
    ours, theirs = (each.evaluate(x=[0.5, 0.9]) for each in (run, whole))
    assert all(np.array_equal(ours[name], theirs[name]) for name in ("v", "v_xx", "g", "g_x"))


def test_functions_may_be_written_for_torch_alone():
    assert fd.solve(replace(PLANT, payoff=lambda x: torch.sqrt(x)))[
        "v"
    ].to_numpy() == pytest.approx(fd.solve(PLANT)["v"].to_numpy())


def test_both_methods_say_when_nobody_stays():
    doomed = replace(PLANT, exit_value=100.0, entry=1.0)
    for solution in (fd.solve(doomed), pinn.solve(doomed, quick=True)):
        assert solution["exits"].all() and "nobody" in solution.attrs["missing_density"]


def test_the_command_line_takes_a_file(run, root):
    done = run("solve --json -o own.nc", f"{root}/examples/closed_forms.py:leland")
    assert done.status == 0 and "exit_threshold" in done.json["uncertainty"]
    assert (
        run(
            "compare own.nc --max-error 1e-9 --model", f"{root}/examples/closed_forms.py:leland"
        ).status
        == 0
    )
    assert "Did you mean 'leland'" in run("solve", f"{root}/examples/closed_forms.py:lealand").err


@pytest.mark.parametrize("seed", [9, 14, 16, 32, 36, 38, 41, 54, 56, 73])
@pytest.mark.usefixtures("no_stated_errors")
def test_both_methods_find_the_same_exit_sets(seed):
    """Among these draws are narrow stretches of waiting, two that must merge, and lone points."""
    rng = np.random.default_rng(seed)
    a, b, _ = rng.normal(size=(3, 4))
    k = np.sort(rng.uniform(0.1, 0.9, 2))
    sigma, pull = np.exp(rng.uniform(np.log(0.03), np.log(0.3))), 0.03 * rng.normal(size=2)
    exit_values = [
        lambda x: 0.3 * b[0] + b[1] * np.abs(x - k[0]) + b[2] * np.maximum(x - k[1], 0),
        lambda x: 0.3 * b[0] + b[1] * np.sin(9 * x + b[2]),
        lambda x: 0.3 * b[0] + b[1] * (x > k[0]) + b[2] * x,
        lambda x: np.maximum(b[0] * x, b[1] * (1 - x)),
    ]
    model = Diffusion(
        states={"x": (0, 1)},
        drift={"x": lambda x: pull[0] + pull[1] * x},
        volatility={"x": lambda x: sigma * (1 + x / 2)},
        discount=0.05,
        payoff=lambda x: 0.05 * (a[0] + a[1] * x + a[2] * np.sin(7 * x + a[3])),
        exit_value=exit_values[rng.integers(4)],
        entry=lambda x: 1 + x,
        boundaries={"x": rng.choice(["reflect", "absorb"], 2).tolist()},
    )
    network, reference = pinn.solve(model, quick=True), fd.solve(model)
    assert data.scalars_of(network).keys() == data.scalars_of(reference).keys()
    assert max(compare.errors(network, reference).values()) < 1e-3
