"""g, g_c, the atoms and the moments are one distribution, where there is a single one."""

import numpy as np
import pytest

from macropinn import data, fd, models, suite
from macropinn.fd.core import direct
from macropinn.fd.core.elimination import Elimination
from macropinn.models import Diffusion, InputError, Regimes
from macropinn.problem import lower
from macropinn.problem.hamiltonian import Hamiltonian
from macropinn.problem.standstill import Response, Standstill
from macropinn.suite.grading import errors_of

pytestmark = pytest.mark.filterwarnings("ignore:The answer is weak")


def test_two_assets_have_one_distribution():
    solution = fd.solve(suite.draw("two_assets", 1).model, grid="65x65")
    for state in "ab":
        under_g = (solution["g"] * solution[state]).sum("z").integrate(["a", "b"])
        assert float(under_g) == pytest.approx(float(solution[f"mean_{state}"]), rel=1e-5)
    at_the_limit = float(solution["mass_at_b_min"])
    assert at_the_limit > 0.05
    assert float(solution["g_c"][0, -1, -1]) == pytest.approx(at_the_limit, rel=1e-5)


@pytest.mark.parametrize("spelling", [None, "mirrored"])
def test_each_cohort_keeps_its_mass(spelling):
    known = suite.draw("riskless_life", 0).known
    model = known.model
    if spelling:
        model = model.copy_with(
            drift={"a": lambda a, age, c: known.model.drift["a"](a, 60 - age, c), "age": -1.0},
            boundaries={**model.boundaries, "age": ("absorb", "reflect")},
            entry=models.Point({"a": 0.0, "age": 60.0}, rate=1 / 60),
        )
    solution = fd.solve(model, grid="193x193")
    assert solution["g"].integrate("a").values == pytest.approx(1 / 60, rel=1e-10)
    for name, right in known.scalars.items():
        assert abs(solution[name] - right) < min(solution[name].uncertainty, 1e-3 * abs(right))


@pytest.mark.parametrize("way", [1.0, -1.0])
def test_marching_is_the_elimination(way):
    rng, grid = np.random.default_rng(0), fd.Grid.uniform([(0, 1), (0, 2)], [9, 12])
    chain = fd.Generator.build(grid, [rng.normal(size=grid.shape), way], [0.3, 0.0])
    stops, (discount, flow, prize) = rng.random(grid.shape) < 0.1, rng.random((3, *grid.shape))
    one, other = direct.Marched(chain, discount, stops, 1), Elimination(chain, discount, stops)
    assert one.values(flow, prize) == pytest.approx(other.values(flow, prize), rel=1e-12)
    assert one.masses(flow) == pytest.approx(other.masses(flow), rel=1e-12)


@pytest.mark.parametrize(
    ("drift", "volatility", "has_density"),
    [
        (lambda x: x - x**3, lambda x: 0.3 * x, False),
        (lambda x: np.sin(3 * (x - 0.3)), lambda x: np.sqrt(np.abs(x - 0.3)), False),
        (lambda x: x - x**3 / 4, lambda x: 0.5 * (x * x - 1), False),
        (lambda x: 1 - x, lambda x: 0.5 * x, True),
    ],
    ids=["trap", "root", "two one-way points", "one one-way point"],
)
@pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")
def test_closed_classes_have_no_single_density(drift, volatility, has_density):
    motion = {"drift": {"x": drift}, "volatility": {"x": volatility}}
    solution = fd.solve(Diffusion(states={"x": (-3, 3)}, payoff=1.0, discount=0.05, **motion))
    assert ("g" in solution) == has_density
    assert has_density or "no single stationary density" in solution.missing_density


def test_a_borrowing_limit_may_be_the_upper_end():
    for spelling in (None, "mirrored"):
        assert not data.summary(fd.solve(suite.draw("huggett", 0, spelling).model))["warnings"]


def test_a_finer_grid_states_no_larger_error():
    model = models.by_name("huggett")
    solutions = [fd.solve(model, grid=nodes) for nodes in (300, 1000, None, 20_481)]
    assert [x.sizes["a"] for x in solutions] == [300, 1000, solutions[2].sizes["a"], 20_481]
    for name in ("r", "wealth_squared", "mass_at_a_min"):
        stated = [x[name].uncertainty for x in solutions]
        assert stated == sorted(stated, reverse=True), name
    assert abs(solutions[1]["r"] - 0.0360995) < solutions[1]["r"].uncertainty < 1e-5


def ladder(count):
    rates = np.eye(count, k=1) + np.eye(count, k=-1)
    states = {"x": (0, 1), "z": Regimes(np.linspace(0, 1, count), rates)}
    motion = {"drift": {"x": lambda x, z: z - x}, "volatility": {"x": 0.3}}
    walls = {"x": (models.Slope(0),) * 2}
    return Diffusion(states=states, payoff=lambda z: z, discount=0.05, boundaries=walls, **motion)


def test_the_factors_grow_slowly_with_regimes_that_step(monkeypatch):
    sizes, factors = {}, direct.factors

    def measured(generator, *arguments):
        found = factors(generator, *arguments)
        if generator.grid.shape[0] == 129:
            sizes[generator.grid.shape[1]] = found.ahead.size
        return found

    monkeypatch.setattr(direct, "factors", measured)
    for count in (64, 192):
        assert fd.solve(ladder(count), grid=129)["mean_x"] == pytest.approx(0.5, abs=1e-5)
    assert sizes[192] < 3**1.5 * sizes[64]


def test_too_many_regimes_are_refused():
    with pytest.raises(InputError, match="1,001 regimes in all, and the limit is 1,000"):
        ladder(1001)
    with pytest.raises(InputError, match="the limit is 1,100,000"):
        fd.solve(ladder(20), grid=100_000)


def test_the_error_of_a_riskless_life_is_covered_where_its_trend_turns():
    """The last two extrapolations of this draw agree to 1e-5, and are both 9e-5 off."""
    case = suite.draw("riskless_life", 700)
    solution = fd.solve(case.model, grid=(385, 385))
    errors = errors_of(solution, case.known)["mean_a"]
    assert errors.true < errors.stated < 1e-3
    assert not any("wall" in x for x in data.summary(solution)["warnings"])


def test_one_control_that_runs_away_does_not_hide_another():
    """Under v_b < 0, as in an early policy iteration, there is no best consumption."""
    problem = lower(suite.draw("two_assets_no_floor", 0).model)
    hamiltonian = Hamiltonian(problem)
    here = {"b": 0.0, "a": 70.0, "z": 0.8, "v": -4.0, "v_b": -3e-6, "v_a": 3e-3}
    at = hamiltonian.bounded({name: np.array([x]) for name, x in here.items()})
    standstill = Standstill(hamiltonian, 1, hamiltonian.best)
    start = Response(at["v_a"], hamiltonian.terms(at, np.array([[1e16], [150.0]])))
    with np.errstate(all="ignore"):
        turned = standstill.turned(at, start, np.array([-1.0]))
    assert turned.terms[standstill.row] <= 0
