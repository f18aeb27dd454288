"""Aggregate risk globally, against closed forms, known values and the first order."""

import numpy as np
import pytest

from macropinn import compare, data, fd, models, suite
from macropinn.suite.grading import errors_of

LINE = -np.inf, np.inf

pytestmark = pytest.mark.filterwarnings("ignore:The answer is weak")


def two_regimes(model, parameter, low=0.97, high=1.03):
    usual = model.to_dict()[parameter]
    return models.Fluctuations(
        model,
        states={"Z": models.Regimes([low, high], rates=[[0, 0.1], [0.1, 0]])},
        paths={parameter: lambda Z: usual * Z},
    ).along(
        100,
        Z=lambda t: np.where(
            np.searchsorted([8, 20, 24, 45, 60, 63, 85], t, "right") % 2, high, low
        ),
    )


def reverting(model, parameter, size, rate, ends=LINE):
    return models.Fluctuations(
        model,
        states={"Z": ends},
        paths={parameter: lambda Z: Z},
        drift={"Z": lambda Z: -rate * Z},
        volatility={"Z": size},
    )


def assert_right(found, right, limit):
    error = float(np.abs(found - right).max())
    assert error <= min(found.uncertainty, limit), error


@pytest.fixture(scope="module")
def krusell_smith():
    return fd.solve(models.by_name("krusell_smith"))


def test_krusell_and_smiths_economy_meets_its_known_values_and_is_stored(krusell_smith, tmp_path):
    wealth, start = krusell_smith["wealth"], krusell_smith["wealth"].before
    right = [-0.02225, -0.03884, 0.03714, 0.06595, -0.04107, 0.03628]
    found = wealth.interp(t=[4, 8, 20, 40, 70, 100]).values / start - 1
    assert found == pytest.approx(right, abs=3e-5)
    assert float(krusell_smith["wealth_mean"]) / start - 1 == pytest.approx(0.00197, abs=4e-5)
    assert float(krusell_smith["wealth_std"]) / start == pytest.approx(0.04692, abs=3e-5)
    of_g = (krusell_smith["g"] * krusell_smith["a"]).sum("z").integrate("a")
    assert np.abs(of_g - wealth).max() < 2e-3 * np.ptp(wealth.values)
    data.save(krusell_smith, tmp_path / "global.nc")
    stored = data.load(tmp_path / "global.nc")
    table = {"t": wealth["t"].values, "wealth": wealth.values * 1.01}
    assert compare.errors(table, stored)["wealth_response"] == pytest.approx(0.01, rel=1e-3)
    compare.report_alone(stored, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "each long-run mean is that of" not in page and "Den Haan" in page
    assert 0 < stored["wealth"].forecast_error < 2e-3


@pytest.mark.parametrize("family", ["savers", "conformists"])
def test_an_exact_family_is_met_within_the_stated_errors(family):
    case = suite.draw(family, 0)
    for name, (true, stated, *_) in errors_of(fd.solve(case.model), case.known).items():
        assert true < min(stated, 1e-3 if name in ("u", "m_response") else 1e-4), name


def test_those_on_a_constraint_consume_the_wage_of_the_date(krusell_smith):
    assert np.abs(krusell_smith["c"].isel(a=0, z=0) / krusell_smith["w"] - 1).max() < 1e-4


def test_a_history_far_from_the_usual_states_gets_a_warning(followers):
    cycle = reverting(followers, "level", 0.1, 0.5).along(10, Z=1.0)
    with pytest.warns(models.MacropinnWarning, match="leaves the states"):
        found = fd.solve(cycle)
    assert_right(found["mean_x"], 1 - np.exp(-found["t"] / 2), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("parameter", ["lambda_high", "z_low"])
def test_tiny_shocks_to_income_risk_give_the_first_order(parameter):
    cycle = two_regimes(models.by_name("aiyagari"), parameter, 1 - 1e-4, 1 + 1e-4)
    found, linear = fd.solve(cycle), fd.solve(cycle, order=1)
    for name in ("wealth", "r"):
        error = np.ptp((found[name] - linear[name]).values) / np.ptp(linear[name].values)
        assert error < min(found[name].response_uncertainty, 5e-4)
        assert_right(found[f"{name}_std"], linear[f"{name}_std"], 1e-3 * linear[f"{name}_std"])


@pytest.mark.parametrize(
    ("name", "parameter", "cause"),
    [
        ("huggett", "z_low", "clears a stock.*order=1"),
        ("hank", "phi", "derivative in time.*order=1"),
        ("hopenhayn", "c_f", "exit.*order=1"),
        ("aiyagari_diffusion", "rho", "more than one continuous.*order=1"),
    ],
)
def test_what_the_global_solver_cannot_hold_is_refused(name, parameter, cause):
    with pytest.raises(models.InputError, match=cause):
        fd.solve(two_regimes(models.by_name(name), parameter))


def test_a_shock_that_reaches_an_end_of_its_range_is_refused(followers):
    with pytest.raises(models.InputError, match="end of its range"):
        fd.solve(reverting(followers, "level", 0.1, 0.5, (-0.1, 0.1)))
