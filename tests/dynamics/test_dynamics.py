"""Each function against a closed form, and against simulated paths."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats

from macropinn import compare, data, dynamics, fd, models, pinn

TIMES = np.array([0.0, 0.3, 1.0, 4.0])
REVERTING = {
    "drift": {"x": lambda x: -0.5 * x},
    "volatility": {"x": 0.6},
    "define": {"square": lambda x: x**2},
}


def reverting():
    line = {"states": {"x": (-np.inf, np.inf)}, "focus": {"x": (-1.5, 1.5)}}
    return models.Diffusion(**line, **REVERTING, payoff=lambda x: x**2, discount=0.1)


def reverting_system():
    return models.System(
        states={"x": (-4.0, 4.0)},
        unknowns={"p": 1.0},
        equations={"p": lambda p, p_x, p_xx, x: x**2 - 0.5 * x * p_x + 0.18 * p_xx - p},
        boundaries={"x": ({"p": lambda p_x: p_x}, {"p": lambda p_x: p_x})},
        **REVERTING,
    )


@pytest.fixture(
    scope="module",
    params=[(fd, reverting), (pinn, reverting), (fd, reverting_system), (pinn, reverting_system)],
    ids=["fd", "pinn", "fd system", "pinn system"],
)
def solution(request):
    method, model = request.param
    return method.solve(model())


@pytest.fixture(scope="module")
def hank():
    return fd.solve(models.by_name("hank"))


def assert_right(found, right, limit, **where):
    error = float(abs(found - right).sel(where).max())
    assert error <= found.uncertainty and error < limit, (error, found.uncertainty)


def assert_alike(samples, mean, bias=0.0):
    """Within four standard errors, along `path`."""
    error = samples.std("path") / np.sqrt(samples.count("path"))
    gap = abs(samples.mean("path").values - np.asarray(mean))
    assert (gap <= 4 * error.values + bias + 1e-9).all(), gap / error.values


def test_expected_values(solution):
    found = dynamics.expected(solution, "square", TIMES)
    right = found["x"] ** 2 * np.exp(-found["t"]) + 0.36 * (1 - np.exp(-found["t"]))
    assert found.dims == ("t", "x")
    assert_right(found, right, 1e-4, x=slice(-1.5, 1.5))
    panel = dynamics.paths(solution, TIMES, 20_000, {"x": 1.0})
    assert_alike(panel["square"], right.interp(x=1.0), 1e-4)


def test_the_chance_of_an_event(solution):
    found = dynamics.expected(solution, lambda x: x < -0.4, TIMES[1:])
    mean, deviation = found["x"] * np.exp(-found["t"] / 2), 0.6 * np.sqrt(1 - np.exp(-found["t"]))
    assert_right(
        found, xr.apply_ufunc(stats.norm.cdf, (-0.4 - mean) / deviation), 1e-2, x=slice(-1.5, 1.5)
    )


def test_impulse_responses(solution):
    found = dynamics.impulse_response(solution, "square", TIMES).sel(shock="x")
    right = 0.6 * 2 * found["x"] * np.exp(-found["t"])
    assert_right(found, right, 5e-3, x=slice(-1.5, 1.5))
    one, other = (dynamics.paths(solution, TIMES, 20_000, {"x": x}) for x in (0.7, 1.3))
    assert_alike(other["square"] - one["square"], right.interp(x=1.0), 1e-4)


def test_times_of_passage(solution):
    found = dynamics.passage_time(solution, {"x": (0.5, None)})
    normal = stats.norm(0, 0.6)
    right = integrate.quad(lambda y: normal.cdf(y) / normal.pdf(y) / 0.18, 0, 0.5)[0]
    assert float(found.interp(x=0.0)) == pytest.approx(right, rel=2e-5)
    assert abs(float(found.interp(x=0.0)) - right) < found.uncertainty + 1e-5
    assert found["probability"].min() > 0.999 and found.sel(x=slice(0.51, None)).max() == 0


@pytest.fixture(scope="module")
def ruin():
    """A Brownian motion that drifts down, until it exits at zero."""
    model = models.Diffusion(
        states={"x": (0.0, np.inf)},
        focus={"x": (0.0, 2.0)},
        drift={"x": -0.2},
        volatility={"x": 0.5},
        payoff=1.0,
        discount=0.1,
        boundaries={"x": ("absorb", "reflect")},
    )
    return fd.solve(model)


def test_exit_ends_a_path_at_the_time_that_passage_gives(ruin):
    times = np.linspace(0, 120, 601)
    panel = dynamics.paths(ruin, times, 4000, {"x": 1.0})
    assert (panel["x"].isnull() == panel["exits"]).all()
    found = dynamics.passage_time(ruin, {"x": (None, 0.0)})
    assert_right(found, found["x"] / 0.2, 1e-3, x=slice(0, 2))
    assert_alike((1 - panel["exits"]).integrate("t"), found.interp(x=1.0))
    left = dynamics.expected(ruin, "exits", [1.0, 5.0]).interp(x=1.0)
    assert left.values == pytest.approx(stats.invgauss(1.25, scale=4).cdf([1, 5]), abs=1e-5)
    survivors = dynamics.expected(ruin, "x", [1.0, 5.0]).interp(x=1.0)
    assert_alike(panel["x"].sel(t=[1.0, 5.0], method="nearest"), survivors)


def test_a_set_that_may_be_missed_has_a_probability_and_a_warning(ruin):
    with pytest.warns(models.MacropinnWarning, match="not always reached"):
        found = dynamics.passage_time(ruin, {"x": (2.0, None)})
    right = np.expm1(1.6) / np.expm1(3.2)
    assert float(found["probability"].interp(x=1.0)) == pytest.approx(right, rel=1e-5)


def test_households_stay_distributed_as_g_and_go_into_pandas(hank):
    panel = dynamics.paths(hank, [0, 5, 50], 20_000, seed=3)
    assert_alike(panel["a"], 2.0)
    assert_alike(1.0 * (panel["a"] == 0), hank["mass_at_a_min"], 1e-3)
    assert list(panel.to_dataframe().columns) == ["a", "z", "c", "saving"]
    assert panel.identical(dynamics.paths(hank, [0, 5, 50], 20_000, seed=3))
    by_income = dynamics.profile(hank, "c", by="z")
    assert_alike(panel["c"].where(panel["z"] == 0.5), by_income[0])


def test_an_age_profile():
    model = models.Diffusion(
        states={"x": (-2.0, 3.0), "age": (0.0, 4.0)},
        drift={"x": lambda x: 0.5 * (1 - x), "age": 1.0},
        volatility={"x": 0.3},
        payoff=lambda x: x,
        discount=0.1,
        boundaries={"age": ("reflect", "absorb")},
        entry=models.Point({"x": 0.0, "age": 0.0}),
    )
    with pytest.warns(models.MacropinnWarning):
        found = dynamics.profile(solution := fd.solve(model), "x")
    assert_right(found, 1 - np.exp(-found["age"] / 2), 1e-3, age=slice(0.1, 3.9))
    panel = dynamics.paths(solution, [1.0, 3.0], 10_000, {"x": 0.0, "age": 0.0})
    assert_alike(panel["x"], found.interp(age=[1.0, 3.0]))


@pytest.mark.parametrize("gamma", [1.0, 3.0])
def test_welfare_is_lucas_cost_of_fluctuations(gamma):
    model = models.Diffusion(
        parameters={"sigma": 0.1},
        states={"x": (-np.inf, np.inf)},
        focus={"x": (-0.5, 0.5)},
        define={"c": lambda x: np.exp(x)},
        drift={"x": lambda sigma: 0.02 - sigma**2 / 2},
        volatility={"x": lambda sigma: sigma},
        payoff=lambda c: np.log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma),
        discount=0.1,
    )
    before, after = fd.solve(model), fd.solve(model.replace(sigma=0.05))
    rates = [0.1 + (gamma - 1) * (0.02 - gamma * x**2 / 2) for x in (0.1, 0.05)]
    right = np.exp(0.0375) if gamma == 1 else (rates[0] / rates[1]) ** (1 / (1 - gamma))
    assert_right(dynamics.welfare(before, after), right - 1, 1e-5, x=slice(-0.5, 0.5))
    if gamma == 1:
        times = np.linspace(0, 120, 241)
        old, new = (dynamics.paths(x, times, 4000, {"x": 0.0})["c"] for x in (before, after))
        gains = np.log(new / (right * old)) * np.exp(-0.1 * old["t"])
        assert_alike(gains.integrate("t"), 0.0)


@pytest.mark.parametrize("method", [fd, pytest.param(pinn, marks=pytest.mark.slow)])
def test_over_a_transition_means_and_causes_have_closed_forms(method):
    model = reverting().copy_with(
        parameters={"up": 0.0, "down": 0.0}, drift={"x": lambda x, up, down: up - down - 0.5 * x}
    )
    paths = {"up": lambda t: 0.2 * np.exp(-t)}
    path = method.solve(models.Transition(model.replace(down=0.05), 30.0, paths, start=model))
    t = path["t"]
    causes = {"up": 0.4 * (np.exp(-t / 2) - np.exp(-t)), "down": -0.1 * (1 - np.exp(-t / 2))}
    parts = dynamics.decompose(path, "mean_x")
    for cause, right in causes.items():
        assert_right(parts[cause], right, 2e-4)
    assert_right(dynamics.responses(path)["mean_x"], sum(causes.values()), 1e-3)
    found = dynamics.expected(path, "x", TIMES)
    moved = 0.4 * (np.exp(-found["t"] / 2) - np.exp(-found["t"])) - 0.1 * (
        1 - np.exp(-found["t"] / 2)
    )
    assert_right(found, found["x"] * np.exp(-found["t"] / 2) + moved, 1e-3, x=slice(-1.5, 1.5))
    assert_alike(dynamics.paths(path, TIMES, 40_000)["x"], moved)


@pytest.mark.filterwarnings("ignore:The answer is weak")
@pytest.mark.parametrize(
    ("name", "start", "end"),
    [
        ("bs", {"eta": 0.1}, 3.0),
        ("dividends", {"x": 1.0}, 8.0),
        ("menu_cost", {"x": 0.03}, 0.3),
        pytest.param("jump_default", {"x": 0.0}, 2.0, marks=pytest.mark.slow),
        pytest.param("job_ladder", {"w": 1.0, "job": 1.0}, 2.0, marks=pytest.mark.slow),
        pytest.param("bank", {"e": 0.4, "z": 7.5}, 10.0, marks=pytest.mark.slow),
        pytest.param("di_tella", {"x": 0.1, "nu": 0.25}, 2.0, marks=pytest.mark.slow),
    ],
)
def test_the_backward_equation_agrees_with_paths(name, start, end):
    solution, state = fd.solve(models.by_name(name)), next(iter(start))
    found = dynamics.expected(solution, state, [end]).interp(start)
    assert_alike(dynamics.paths(solution, [end], 40_000, start)[state], found)


def test_the_time_to_recover_is_the_same_by_both_forms_of_a_model(bs):
    declared = fd.solve(models.by_name("bs_declared"))
    one, other = (dynamics.passage_time(x, {"psi": (1.0, None)}) for x in (bs, declared))
    assert one.interp(eta=0.1) == pytest.approx(float(other.interp(eta=0.1)), rel=2e-3)


def test_paths_that_outrun_the_solution_get_a_warning():
    growing = reverting().copy_with(drift={"x": 1.0}, payoff=lambda x: 1 / (1 + x**2), discount=1.0)
    solution = fd.solve(growing)
    with pytest.warns(models.MacropinnWarning, match="come near that cut"):
        dynamics.paths(solution, [2 * float(solution["x"][-1])], 20, {"x": 0.0})


def test_a_model_with_only_regimes():
    states = {"z": models.Regimes([0.0, 1.0], rates=[[0, 0.5], [1.5, 0]])}
    solution = fd.solve(models.Diffusion(states=states, payoff=lambda z: z, discount=0.1))
    found = dynamics.expected(solution, "z", TIMES).sel(z=0)
    assert found.values == pytest.approx(0.25 * (1 - np.exp(-2 * TIMES)), abs=1e-5)
    assert float(dynamics.passage_time(solution, {"z": 1.0}).sel(z=0)) == pytest.approx(2.0)
    assert_alike(dynamics.paths(solution, TIMES, 5000, {"z": 0})["z"], found)


def test_a_stored_solution_needs_its_own_model(tmp_path):
    data.save(fd.solve(reverting()), tmp_path / "own.nc")
    stored = data.load(tmp_path / "own.nc")
    with pytest.raises(models.InputError, match="model"):
        dynamics.paths(stored, TIMES)
    assert dynamics.paths(stored, TIMES, 5, model=reverting()).sizes == {"path": 5, "t": 4}
    with pytest.raises(models.InputError, match="another model"):
        dynamics.paths(stored, TIMES, model=reverting().copy_with(volatility={"x": 0.5}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: dynamics.expected(x, "savings", [1]), "Did you mean 'saving'"),
        (lambda x: dynamics.expected(x, "c", [2, 1]), "must increase"),
        (lambda x: dynamics.expected(x, "c", [-1]), "from zero on"),
        (lambda x: dynamics.impulse_response(x, "c", [1]), "no Brownian shock"),
        (lambda x: dynamics.passage_time(x, {"a": (30, 40)}), "No state"),
        (lambda x: dynamics.passage_time(x, {"a": (2, 1)}), "must be a range"),
        (lambda x: dynamics.paths(x, [1], start={"a": 1}), "lacks z"),
        (lambda x: dynamics.paths(x, [1], start={"a": -1, "z": 0.5}), "must lie in"),
        (lambda x: dynamics.paths(x, [1], start={"a": 1, "z": 1}), "one of its regimes"),
        (lambda x: dynamics.paths(x, [1], count=0), "count"),
        (lambda x: dynamics.profile(x, "c"), "Unknown state in by"),
        (lambda x: dynamics.welfare(x, x, "saving"), "does not take 'saving'"),
        (lambda x: dynamics.decompose(x, "C"), "solution of a Transition"),
        (lambda x: dynamics.paths(models.by_name("hank"), [1]), "needs a solution"),
    ],
)
def test_bad_input_is_named(hank, call, message):
    with pytest.raises(models.InputError, match=message):
        call(hank)


def test_the_command_writes_a_panel(run):
    assert run("simulate hank -o panel.csv --count 7 --until 3 --step 0.5").status == 0
    table = pd.read_csv("panel.csv")
    assert list(table) == ["path", "t", "a", "z", "c", "saving"] and len(table) == 49
    done = run("simulate leland -o panel.nc --start x=1.5 --json")
    assert done.json["panel"]["variables"] == ["x", "exits"]
    assert (xr.load_dataset("panel.nc")["x"][:, 0] == 1.5).all()
    assert run("simulate hank -o panel.txt").status == 2


def test_the_report_draws_the_figures_of_a_paper(hank, tmp_path):
    compare.report_alone(hank, folder=tmp_path)
    compare.report_alone(fd.solve(models.by_name("aiyagari_shock")), folder=tmp_path)
    assert {"lorenz", "mpc", "responses", "split"} <= {x.stem for x in tmp_path.glob("*.png")}
