"""Aggregate risk to first order, against closed forms and against transitions."""

import numpy as np
import pytest
from scipy.linalg import expm

from macropinn import compare, data, dynamics, estimate, fd, models
from macropinn.suite.answers.aggregate_risk import savers_with
from macropinn.suite.answers.policy import three_equations_answer

LINE = -np.inf, np.inf


def reverting(model, parameter, size=0.02, rate=0.2, change=lambda usual, Z: usual + Z):
    usual = model.to_dict()[parameter]
    return models.Fluctuations(
        model,
        states={"Z": LINE},
        paths={parameter: lambda Z: change(usual, Z)},
        drift={"Z": lambda Z: -rate * Z},
        volatility={"Z": size},
    )


def followers():
    """The mean of x reverts to `level` + `other` at the rate one half."""
    return models.Diffusion(
        parameters={"level": 1.0, "other": 0.0},
        states={"x": LINE},
        focus={"x": (0.0, 2.0)},
        drift={"x": lambda x, level, other: 0.5 * (level + other - x)},
        volatility={"x": 0.3},
        payoff=lambda x: x,
        discount=0.1,
    )


def assert_right(found, right, limit):
    error = float(np.abs(found - right).max())
    assert error <= found.uncertainty and error < limit * np.abs(right).max(), error


@pytest.fixture(scope="module")
def cycle():
    return reverting(models.by_name("aiyagari"), "A", change=lambda A, Z: A * np.exp(Z))


@pytest.fixture(scope="module")
def linear(cycle):
    return fd.solve(cycle, order=1)


def test_krusell_and_smiths_economy_meets_its_known_values(linear):
    assert float(linear["wealth_std"]) == pytest.approx(0.0151037, rel=1e-5)
    assert float(linear["r_std"]) == pytest.approx(0.0030670, rel=2e-5)
    impulses = linear["wealth_impulse"].sel(shock="Z", lag=[1, 5, 10]).values
    assert impulses == pytest.approx([0.0580909, 0.1717253, 0.1834347], rel=1e-5)
    assert float(linear["wealth_mean"]) == linear["wealth"].before == pytest.approx(0.305739, 1e-5)
    assert 0.005 < linear["wealth"].linearity_uncertainty < 0.1
    assert "steady state" in linear["wealth_mean"].long_name


def test_the_fields_have_the_moments_of_the_paths(linear):
    wealth = (linear["g"] * linear["a"]).sum("z").integrate("a")
    assert np.abs(wealth - linear["wealth"]).max() < 2e-3 * np.ptp(linear["wealth"].values)


def test_a_solution_is_stored_and_graded_on_its_own_history(linear, cycle, tmp_path):
    data.save(linear, tmp_path / "linear.nc")
    stored = data.load(tmp_path / "linear.nc")
    assert stored["r_impulse"].equals(linear["r_impulse"])
    table = {"t": linear["t"].values, "wealth": linear["wealth"].values * 1.01}
    assert compare.errors(table, stored)["wealth_response"] == pytest.approx(0.01, rel=1e-3)
    compare.report_alone(linear, tmp_path / "report.html")
    assert np.array_equal(cycle.history_at(linear["t"].values)["Z"], linear["Z"])


def test_savers_whose_mean_feeds_back_have_a_closed_form():
    r, gamma, b, death, kappa = 0.06, 2.0, 0.03, 0.05, 0.2
    found = fd.solve(savers_with(r, gamma, b, death, kappa, 0.01, 0.5, 0.01).model, order=1)
    h2 = np.roots([1, r - b + death, -r * b]).max()
    saved, decay, lag = kappa / (r + h2 + kappa), h2 + death - b, found["lag"]
    right = saved * (np.exp(-decay * lag) - np.exp(-kappa * lag)) / (kappa - decay)
    assert_right(found["m_impulse"].sel(shock="Z"), right, 1e-5)
    variance = (0.01 * saved) ** 2 / (2 * kappa * decay * (kappa + decay))
    assert_right(found["m_std"], variance**0.5, 1e-5)
    right = (kappa * np.exp(-decay * lag) - decay * np.exp(-kappa * lag)) / (kappa - decay)
    assert_right(found["m_autocorrelation"], right, 1e-5)


def test_prices_that_look_forward_and_back_have_a_closed_form():
    known = three_equations_answer(1.0, 0.04, 0.1, 1.5, 1.0, size=1.0, decay=0.5)
    found = fd.solve(reverting(known.model.model, "eps", 0.01, 0.5), order=1)
    for name, right in known.series.items():
        assert_right(found[f"{name}_impulse"].sel(shock="Z"), right(found["lag"].values), 1e-5)


def test_three_regimes_and_a_diffusion_along_a_given_history():
    rates, values = np.array([[0, 0.3, 0.1], [0.2, 0, 0.2], [0.5, 0.1, 0]]), np.array([0.9, 1, 1.2])
    cycle = models.Fluctuations(
        followers(),
        states={"S": models.Regimes(values, rates), "Z": LINE},
        paths={"level": lambda S: S, "other": lambda Z: Z},
        drift={"Z": lambda Z: -Z},
        volatility={"Z": 0.1},
    ).along(20, S=lambda t: np.where(t < np.pi, 1.2, 0.9), Z=lambda t: 0.1 * np.sin(t))
    found, generator = fd.solve(cycle, order=1), rates - np.diag(rates.sum(axis=1))
    chances, t = expm(200 * generator)[0], found["t"].values
    mean = chances @ values
    steps = (1.2 - mean) * (1 - np.exp(-t / 2)) - 0.3 * (1 - np.exp(-(t - np.pi).clip(0) / 2))
    waves = 0.04 * (np.sin(t) / 2 - np.cos(t) + np.exp(-t / 2))
    assert_right(found["mean_x"], mean + steps + waves, 1e-5)
    of_regimes = (
        0.5
        * (chances * (values - mean))
        @ np.linalg.solve(0.5 * np.eye(3) - generator, values - mean)
    )
    assert_right(found["mean_x_std"], np.sqrt(of_regimes + 0.005 / 3), 1e-5)
    # v is the expected present value of x, and so knows what each regime leads to.
    ahead = np.linalg.solve(0.1 * np.eye(3) - generator, values)
    right = (found["x"] + 0.5 * ahead[2] + 0.5 * 0.1 * np.sin(1) / 1.1) / 0.6
    assert np.abs(found["v"].sel(t=1) - right).sel(x=slice(0, 2)).max() < 1e-4


@pytest.mark.filterwarnings("ignore:The answer is weak")
@pytest.mark.parametrize(
    ("name", "parameter", "series", "limit"),
    [
        ("hank", "eps", "Y", 3e-3),
        ("huggett", "z_low", "wealth_squared", 3e-3),
        pytest.param("hopenhayn", "c_f", "mass", 2e-2, marks=pytest.mark.slow),
    ],
)
def test_the_response_is_that_of_a_transition_after_a_tiny_shock(name, parameter, series, limit):
    model, size = models.by_name(name), 1e-4
    found = fd.solve(reverting(model, parameter, size, 0.5), order=1)
    usual = model.to_dict()[parameter]
    shock = models.Transition(model, 150, {parameter: lambda t: usual + size * np.exp(-t / 2)})
    right = dynamics.responses(fd.solve(shock))[series].interp(t=[0.5, 1, 2, 4, 8]).values / size
    own = found[f"{series}_impulse"].sel(shock="Z", lag=[0.5, 1, 2, 4, 8]).values
    assert own == pytest.approx(right, abs=limit * np.abs(right).max())


def test_large_shocks_get_a_warning():
    cycle = reverting(followers(), "level", 0.3, change=lambda level, Z: level * np.exp(Z))
    with pytest.warns(models.MacropinnWarning, match="poor guide"):
        fd.solve(cycle, order=1)


def test_what_is_not_offered_is_refused_with_a_way_on(cycle, linear):
    with pytest.raises(models.InputError, match="The order is 1"):
        fd.solve(cycle, order=2)
    with pytest.raises(models.InputError, match="Leave the order out"):
        fd.solve(followers(), order=1)
    with pytest.raises(models.InputError, match="aggregate risk"):
        dynamics.paths(linear, [1.0])
    with pytest.raises(models.NoEquilibrium, match="indeterminate"):
        fd.solve(reverting(models.by_name("hank").replace(phi=0.9), "eps", 0.001), order=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": {}}, "must lead back"),
        ({"drift": {"Z": lambda Z: 0.1 * Z}}, "must lead back"),
        ({"paths": {"r": lambda Z: Z}}, "r is a price"),
        ({"paths": {"B": lambda Z: Z}}, "Unknown parameter in paths"),
        ({"paths": {"A": lambda Z, a: Z * a}}, "Unknown name"),
        ({"paths": {}}, "needs a shock"),
        ({"history": {"Y": 0.0}}, "Unknown shock in the history"),
        ({"states": {"Z": (-0.1, 0.1)}, "history": {"Z": 0.2}}, "outside"),
        ({"paths": {"A": lambda Z, A: A + 10 * Z}}, "Along the history, A"),
        ({"model": models.by_name("cash")}, "The model of Fluctuations"),
    ],
)
def test_a_bad_declaration_is_named(cycle, changes, message):
    with pytest.raises(models.InputError, match=message):
        cycle.copy_with(**changes)


def test_long_run_moments_are_targets():
    cycle = reverting(followers(), "level").copy_with(
        parameters={"size": 0.02}, volatility={"Z": lambda size: size}
    )
    found = estimate.fit(cycle, "size", {"mean_x_std": 0.05})
    assert float(found["estimate"][0]) == pytest.approx(0.05 * (0.4 * 0.7 / 0.5) ** 0.5, rel=1e-4)
