"""The recipe in two continuous states."""

import json
import runpy

import numpy as np
import pytest

from macropinn import compare, fd, models, pinn, suite
from macropinn.pinn.recipe.patches import units, value
from macropinn.pinn.recipe.patches.axis import Axis
from macropinn.pinn.recipe.pieces import Pieces
from macropinn.suite.grading import errors_of

SMALL = pinn.Settings(quick=True, width=16, points=1200)
STORED = [
    "general_in_two_states",
    "box_with_exit",
    "transition_in_two_states",
    "system_with_a_density",
]


@pytest.fixture(scope="module")
def declared(root):
    return runpy.run_path(str(root / "tests/fixtures/declared.py"))


def random_axis(seed, count=6):
    rng = np.random.default_rng(seed)
    pieces = Pieces(np.append(0, rng.uniform(0.1, 1, 4).cumsum()), rng.uniform(-0.5, 0.5, 4))
    return Axis(pieces, units.Units(units.drawn(1, count, rng), count))


@pytest.mark.parametrize("seed", range(5))
def test_the_weak_derivatives_are_right_and_integrate_by_parts(seed):
    """The second is why the transpose of the generator is the forward equation."""
    axis = random_axis(seed)
    (behind, ahead, bend), f, g = axis.weak, np.sin(axis.x), np.exp(-axis.x)
    assert ahead @ f == pytest.approx(np.cos(axis.x), abs=1e-3) == behind @ f
    assert bend @ f == pytest.approx(-f, abs=3e-2)
    broken = f + np.random.default_rng(seed).normal(size=4)[axis.piece]
    parts = axis.weights @ (g * (ahead @ broken) + broken * (behind @ g))
    assert parts == pytest.approx(broken[-1] * g[-1] - broken[0] * g[0], abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_joined_networks_give_both_points_of_an_edge_the_slope_of_each_side(seed):
    axis = random_axis(seed)
    slopes = np.random.default_rng(seed).normal(size=4)
    f = np.interp(axis.x, axis.pieces.edges, np.append(0, (slopes * axis.pieces.widths).cumsum()))
    kinked = f + np.sin(axis.x)
    for points in (axis.firsts - 1, axis.firsts):
        behind, ahead = ((x @ kinked - np.cos(axis.x))[points] for x in axis.joined[:2])
        assert behind == pytest.approx(slopes[:-1], abs=1e-3)
        assert ahead == pytest.approx(slopes[1:], abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_masses_keep_their_moments_on_other_pieces(seed):
    one, other = random_axis(seed), random_axis(seed + 9, 7)
    stretched = other.pieces._replace(edges=other.pieces.edges * 1.1 * one.x[-1] / other.x[-1])
    other, masses = Axis(stretched, other.units), one.weights * np.exp(-one.x)
    moved = one.masses_on(other) @ masses
    assert moved.sum() == pytest.approx(masses.sum(), rel=1e-12)
    assert moved @ other.x**2 == pytest.approx(masses @ one.x**2, rel=1e-5)


@pytest.mark.parametrize(("family", "spelling"), [("tracking", None), ("merton", "idle_state")])
def test_the_matrix_is_the_jacobian_of_the_rows_with_their_controls(family, spelling):
    run = pinn.Run(suite.draw(family, 1, spelling=spelling).model, SMALL)
    run.train()
    solution = run.recipe.solution(run.weights)
    hjb, networks = solution.hjb, solution.networks

    def rows_at(v):
        return hjb.rows(value.policy_of(hjb, networks._replace(v=v)).motion, networks.viscosity, v)

    first, second = hjb.nodes.values()
    move = 1e-6 * networks.v * np.cos(first / np.ptp(first) + second)
    ahead, behind = (rows_at(v).gain(v) for v in (networks.v + move, networks.v - move))
    expected = -2 * rows_at(networks.v).matrix @ move.ravel()
    assert np.linalg.norm((ahead - behind).ravel() - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("family", "spelling"),
    [
        pytest.param("correlated", None, id="correlated shocks"),
        pytest.param("wells", "idle_state", id="a high barrier"),
        pytest.param("leland", "idle_state", id="exit and entry"),
        pytest.param("exit_jump", "idle_state", id="an exit value that jumps"),
        pytest.param("perpetual_put", "idle_state", id="a boundary that has far to go"),
        pytest.param("skiba", "idle_state", id="a kink where paths part"),
        pytest.param("merton", "idle_state", id="a volatility that is chosen"),
        pytest.param("perpetual_youth", "idle_state", id="entry at a point, and a tail"),
        pytest.param("european", "idle_state", id="a terminal value"),
        pytest.param("riskless_life", None, id="age", marks=pytest.mark.slow),
        pytest.param("huggett", "idle_state", id="prices", marks=pytest.mark.slow),
        pytest.param("turnover", "idle_state", id="a density over time", marks=pytest.mark.slow),
        pytest.param("market", "idle_state", id="prices over time", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:The PINN is weak")
def test_it_is_right_and_says_so(family, spelling):
    known = suite.draw(family, 2, spelling=spelling).known
    for name, (true, stated, floor, _) in errors_of(pinn.solve(known.model), known).items():
        assert true < 2e-3 + floor and true < max(3 * stated, 1e-6) + floor, name


@pytest.mark.filterwarnings("ignore:The PINN is weak")
def test_an_atom_on_a_borrowing_limit_is_that_of_the_reference():
    households = models.by_name("aiyagari_diffusion").agents.replace(r=0.0, sigma=0.1)
    solution, reference = pinn.solve(households), fd.solve(households, grid="257x65")
    assert reference["mass_at_a_min"] > 0.3 and compare.errors(solution, reference)["v"] < 1e-3
    for ours, theirs in ((solution[x], reference[x]) for x in ("mean_a", "mass_at_a_min")):
        assert abs(ours - theirs) < 2 * (ours.uncertainty + theirs.uncertainty) < 0.15 * theirs


@pytest.mark.filterwarnings("ignore:The PINN is weak")
def test_two_assets_have_their_known_means_and_an_atom_where_the_rate_changes():
    """The means are extrapolated from fine upwind grids, to 0.007 and 0.0003."""
    drawn = suite.draw("two_assets", 0).model
    model = drawn.copy_with(
        states=drawn.states | {"z": models.Regimes([0.8, 1.3], [[0, 1 / 3], [1 / 3, 0]])},
        controls=drawn.controls | {"d": models.Control(rule=deposit)},
        define={"cost": lambda d, a: 0.03 * np.abs(d) + d**2 / np.maximum(a, 0.1)},
        drift=drawn.drift | {"a": lambda a, z, d: 0.05 * (1 - (a / 93.1) ** 9) * a + 0.4 * z + d},
    )
    solution = pinn.solve(model, quick=True)
    for name, known, within in (("mean_a", 19.903, 0.01), ("mean_b", 0.3267, 1e-3)):
        assert float(solution[name]) == pytest.approx(known, abs=within)
        assert solution[name].uncertainty < 0.05 * known
    below, above = solution["g_c"].isel(a=-1, z=-1).interp(b=[-0.01, 0.01])
    assert above - below > 0.2


def deposit(a, v_a, v_b):
    gain = v_a / v_b - 1
    return (np.minimum(gain + 0.03, 0) + np.maximum(gain - 0.03, 0)) * np.maximum(a, 0.1) / 2


@pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")
def test_the_audit_sums_an_atom_of_the_second_state_along_its_own_end():
    # x drifts into its lower end and stays there. No path stays on an end of y.
    model = models.Diffusion(
        states={"x": (0.0, 1.0), "y": (0.0, 1.0), "z": models.Regimes([0, 1], [[0, 1], [1, 0]])},
        drift={"x": lambda z, x: z * (1 - x) - (1 - z), "y": lambda y: 0.5 - y},
        volatility={"y": lambda y: 0.3 * y * (1 - y) ** 0.5},
        payoff=lambda x, y: x + y,
        discount=0.1,
    )
    swapped = model.copy_with(states={x: model.states[x] for x in "yxz"})
    first, second = (pinn.solve(x, quick=True)["mass_at_x_min"] for x in (model, swapped))
    assert first > 0.1 and float(second) == pytest.approx(float(first), abs=1e-3)
    assert max(first.uncertainty, second.uncertainty) < 1e-2


def test_a_start_with_an_atom_keeps_it_in_place_when_the_limit_moves():
    households = models.by_name("aiyagari_diffusion").agents.replace(r=0.0, sigma=0.1, a_max=6)
    looser = households.copy_with(states=households.states | {"a": (-0.3, 6.0)})
    run = pinn.Run(
        models.Transition(looser, 5.0, start=households), pinn.Settings(quick=True, points=2500)
    )
    run.train()
    mean = run.dataset(errors=False)["mean_a"]
    assert float(mean[0]) == pytest.approx(mean.before, abs=1e-4) and mean[-1] < mean[0] - 0.1


@pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")
def test_too_few_points_state_their_error_and_a_failure_says_where():
    known = suite.draw("wells", 2, spelling="idle_state").known
    run = pinn.Run(known.model, pinn.Settings(width=16, points=100))
    run.train()
    true, stated, *_ = errors_of(solution := run.dataset(), known)["mean_x"]
    assert 1e-2 < true < 3 * stated and not solution.converged
    assert "forward equation are largest for x between" in run.advice()


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
def test_other_optimisers_lower_the_same_loss(optimizer, declared):
    run = pinn.Run(declared["plane"], pinn.Settings(optimizer=optimizer, steps=3, width=16))
    run.train()
    first, *_, last = run.dataset(errors=False)["loss"].to_numpy()
    assert 0 < last < first / 2


@pytest.mark.parametrize("name", STORED)
def test_a_run_that_is_resumed_again_and_again_is_the_unbroken_run(name, declared, resumes_exactly):
    resumes_exactly(declared[name], SMALL, least_legs=3)


def test_a_run_resumes_exactly_while_its_viscosity_is_thinned(resumes_exactly):
    model = suite.draw("two_assets", 1).model
    run = resumes_exactly(model, pinn.Settings(quick=True, points=2000), least_legs=3)
    assert run.weights.fit.value.thinning.is_gradual


@pytest.mark.parametrize("name", STORED)
def test_a_stored_checkpoint_gives_the_same_values_and_goes_on(name, declared, root, monkeypatch):
    # The goal under which the fixtures were stored, so that training ends at the same values.
    monkeypatch.setattr("macropinn.pinn.recipe.patches.recipe.QUICK_GOAL", 3e-4)
    folder = root / "tests/fixtures/format_3"
    stored = json.loads((folder / "patches_evaluations.json").read_text())[name]
    found = pinn.load(folder / f"patches_{name}.npz", declared[name]).evaluate(**stored["at"])
    for field, expected in stored["fields"].items():
        assert found[field] == pytest.approx(expected, rel=1e-6, abs=1e-8), field
    run = pinn.load(folder / f"patches_{name}_unfinished.npz", declared[name])
    assert run.stop_reason == "interrupted" and run.train() == "stalled"
    field = "v" if "v" in stored["fields"] else "p"
    assert run.evaluate(**stored["at"])[field] == pytest.approx(stored["fields"][field], rel=1e-3)
