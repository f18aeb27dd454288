"""Gini coefficients, quantiles, top shares, MPCs and moments of moments."""

import numpy as np
import pytest
from scipy import stats

from macropinn import compare, data, estimate, fd, models, pinn, suite
from macropinn.models import MPC, Gini, Quantile, TopShare
from macropinn.models.statistics import Law
from macropinn.problem import fingerprint
from macropinn.suite.grading import errors_of

HANK = {"gini": 0.411268, "median": 1.82496, "mpc": 0.092980, "mass_at_a_min": 0.048913}
NORMAL = {
    "gini": 0.3 / np.sqrt(np.pi) / 0.5,
    "low": stats.norm.ppf(0.02, 0.5, 0.3),
    "top": 0.1 + 0.3 * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.5,
    "variance": 0.09,
}
MOMENTS = {
    "gini": Gini("x"),
    "low": Quantile("x", 0.02),
    "top": TopShare("x", 0.1),
    "square": lambda x: x**2,
    "variance": lambda square, mean_x: square - mean_x**2,
}


def normal(**changes):
    """x has the mean `level` and the deviation 0.3, so it is often negative."""
    declared = {
        "parameters": {"level": 0.5, "pull": 0.5},
        "states": {"x": (-np.inf, np.inf)},
        "focus": {"x": (-0.5, 1.5)},
        "drift": {"x": lambda x, level, pull: pull * (level - x)},
        "volatility": {"x": 0.3},
        "payoff": lambda x: 2 + x,
        "discount": 0.1,
        "moments": MOMENTS,
    }
    return models.Diffusion(**declared | changes)


def assert_covers(solution, known, limit):
    for name, right in known.items():
        error, stated = abs(float(solution[name]) - right), solution[name].uncertainty
        assert error <= 1.5 * stated + 1e-9 and max(error, stated) < limit, (name, error, stated)


@pytest.fixture(scope="module")
def hank():
    return fd.solve(models.by_name("hank"))


@pytest.mark.parametrize("seed", range(5))
def test_a_law_of_atoms_has_the_statistics_of_its_definition(seed):
    rng = np.random.default_rng(seed)
    values, masses = np.sort(rng.normal(1, 1, 12)), rng.dirichlet(np.ones(12))
    law = Law({"z": values.view(models.quadrature.Discrete)}, values, masses)
    pairs = masses @ np.abs(values - values[:, None]) @ masses
    assert law.of(Gini("z")) == pytest.approx(pairs / 2 / (masses @ values))
    assert law.of(Quantile("z", 0.3)) == values[(masses.cumsum() >= 0.3).argmax()]
    richest = np.diff(masses[::-1].cumsum().clip(max=0.25), prepend=0)
    assert law.of(TopShare("z", 0.25)) == pytest.approx(richest @ values[::-1] / (masses @ values))


@pytest.mark.parametrize(("method", "limit"), [(fd, 1e-6), (pinn, 1e-4)])
def test_statistics_of_a_variable_that_may_be_negative(method, limit):
    assert_covers(method.solve(normal()), NORMAL, limit)


@pytest.mark.parametrize(("method", "limit"), [(fd, 1e-4), (pinn, 1e-3)])
def test_statistics_of_a_system(method, limit):
    system = models.System(
        states={"x": (-1.5, 2.5)},
        unknowns={"p": 1.0},
        equations={"p": lambda p, p_x, p_xx, x: 2 + x + 0.5 * (0.5 - x) * p_x + 0.045 * p_xx - p},
        boundaries={"x": ({"p": lambda p_x: p_x}, {"p": lambda p_x: p_x})},
        drift={"x": lambda x: 0.5 * (0.5 - x)},
        volatility={"x": 0.3},
        moments=MOMENTS,
    )
    assert_covers(method.solve(system), NORMAL, limit)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The answer is weak")
@pytest.mark.parametrize("method", [fd, pinn])
def test_statistics_of_a_sum_of_two_states(method):
    model = normal(
        states={"y": (-1.2, 1.7), "z": (-1.2, 1.7)},
        focus={},
        define={"x": lambda y, z: y + z},
        drift={"y": lambda y: 0.25 - y, "z": lambda z: 0.25 - z},
        volatility={"y": 0.3, "z": 0.3},
        moments={name: MOMENTS[name] for name in ("gini", "low", "top")},
    )
    assert_covers(method.solve(model), {name: NORMAL[name] for name in model.moments}, 2e-3)


@pytest.mark.parametrize(("method", "seed"), [(fd, 0), (fd, 11), (pinn, 12)])
def test_perpetual_youth_has_a_fat_tail_and_debt(method, seed):
    case = suite.draw("inequality", seed)
    for name, error in errors_of(method.solve(case.model), case.known).items():
        assert error.true < min(1e-4, 2 * error.stated + 1e-8), name


def test_hank_meets_its_known_values(hank):
    assert {name: float(hank[name]) for name in HANK} == pytest.approx(HANK, abs=5e-6)
    assert [float(hank[x]) for x in ("Y", "r", "pi")] == pytest.approx(
        [1.03739238, 0.02, 0], abs=1e-6
    )
    assert not data.summary(hank)["warnings"]


def test_the_networks_statistics_are_graded(hank):
    network = pinn.solve(models.by_name("hank"), quick=True)
    found = compare.errors(network, hank)
    for name in ("gini", "median", "mpc"):
        assert found[name] < 2e-4
        assert found[name] * HANK[name] < network[name].uncertainty + hank[name].uncertainty


def test_a_foreign_density_and_policy_are_graded_in_every_statistic(hank):
    own = {name: hank[name].to_numpy() for name in ("a", "z", "g", "c")}
    found = compare.errors(own, hank)
    assert max(found[name] for name in ("gini", "median", "mpc")) < 3e-4
    tilted = compare.errors(own | {"g": own["g"] * np.exp(own["a"] / 10)[:, None]}, hank)
    assert min(tilted[name] for name in ("gini", "median", "mpc")) > 1e-2


def test_a_quantile_within_an_atom_is_the_limit_itself():
    moments = {"in": Quantile("a", 0.04), "out": Quantile("a", 0.06), "z_top": TopShare("z", 0.25)}
    moments = {f"q_{name}": x for name, x in moments.items()}
    found = fd.scalars(models.by_name("hank").copy_with(moments=moments))
    assert found["q_in"] == 0 < found["q_out"] and found["q_z_top"] == pytest.approx(0.375)


@pytest.mark.parametrize("method", [fd, pinn])
def test_a_share_of_a_total_of_zero_has_no_value_and_says_why(method):
    with pytest.warns(models.MacropinnWarning) as caught:
        solution = method.solve(normal().replace(level=0.0))
    assert np.isnan(solution["gini"]) and "not positive" in solution["gini"].reason
    assert any("gini has no value" in str(x.message) for x in caught)
    assert float(solution["low"]) == pytest.approx(NORMAL["low"] - 0.5, abs=1e-4)


@pytest.mark.parametrize("method", [fd, pinn])
def test_a_statistic_or_a_derived_moment_can_be_a_condition(method):
    economy = models.Equilibrium(
        normal(),
        prices={"level": (0.1, 1.5), "pull": (0.2, 2.0)},
        conditions={"a": lambda gini: gini - 0.25, "b": lambda spread: spread - 0.25},
        moments={"spread": lambda variance: np.sqrt(variance)},
    )
    assert_covers(method.solve(economy), {"level": 1 / np.sqrt(np.pi), "pull": 0.72}, 1e-4)


@pytest.mark.parametrize("method", [fd, pytest.param(pinn, marks=pytest.mark.slow)])
def test_statistics_have_paths_and_can_clear_along_one(method):
    """The level holds a quantile in place, while the variance grows and comes back."""
    agents = normal(
        parameters={"level": 0.5, "pull": 0.5, "sigma": 0.3}, volatility={"x": lambda sigma: sigma}
    )
    economy = models.Equilibrium(
        agents, {"level": (0.1, 1.5)}, {"held": lambda low: low - NORMAL["low"]}
    )
    paths = {"sigma": lambda t: np.sqrt(0.09 + 0.03 * t * np.exp(-t))}
    path = method.solve(models.Transition(economy, 25.0, paths))
    t = path["t"].to_numpy()
    deviation = np.sqrt(0.09 + 0.015 * t**2 * np.exp(-t))
    mean = NORMAL["low"] - stats.norm.ppf(0.02) * deviation
    for name, right in {
        "variance": deviation**2,
        "gini": deviation / np.sqrt(np.pi) / mean,
    }.items():
        assert np.abs(path[name] - right).max() < 0.02 * np.ptp(right)
        assert path[name].before == pytest.approx(NORMAL[name], rel=1e-3)


def test_an_mpc_along_a_path_looks_ahead():
    """The slope of E[x] falls with the integral of a pull that changes."""
    agents = normal(moments={"mpc": MPC("x", "x", over=2.0)})
    path = fd.solve(models.Transition(agents, 20.0, {"pull": lambda t: 0.5 + 0.5 * np.exp(-t)}))
    t, s = path["t"].to_numpy()[:, None], np.linspace(0, 2, 2001)
    right = np.trapezoid(np.exp(-0.5 * s - 0.5 * np.exp(-t) * (1 - np.exp(-s))), s)
    assert np.abs(path["mpc"] - right).max() < min(path["mpc"].uncertainty, 3e-3 * np.ptp(right))


def test_a_calibration_to_statistics_takes_few_solves(monkeypatch):
    calls, scalars = [], fd.scalars
    monkeypatch.setattr(fd, "scalars", lambda *given: calls.append(given) or scalars(*given))
    found = estimate.fit(models.by_name("hank"), "rho,z_low", {"mpc": 0.1, "gini": 0.42})
    assert [float(found["mpc"]), float(found["gini"])] == pytest.approx([0.1, 0.42], rel=2e-5)
    assert len(calls) < 24


def test_an_edited_statistic_is_another_model():
    edited = normal(moments=MOMENTS | {"low": Quantile("x", 0.03)})
    assert fingerprint.differences(normal(), edited) == ["moments['low']'s kind"]


@pytest.mark.parametrize(
    ("moment", "message"),
    [
        (Gini("y"), "Unknown state, control or definition"),
        (Quantile("x", 50), "share = 50"),
        (TopShare("x", "a tenth"), "must be a number"),
        (MPC("x", "level", 1.0), "continuous state"),
        (MPC("x", "x", 0.0), "over = 0"),
        (Gini, "needs its arguments"),
        (lambda x, mean_x: (x - mean_x) ** 2, "For a variance"),
        (lambda own: own + 1, "in a circle"),
    ],
)
def test_a_bad_moment_is_refused_with_its_cause(moment, message):
    with pytest.raises(models.InputError, match=message):
        normal(moments={"own": moment})
