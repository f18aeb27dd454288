"""Prices and the conditions that clear them, through every part of the contract."""

import pickle

import cloudpickle
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from macropinn import compare, data, estimate, fd, models, pinn, sweep
from macropinn.compare import figures
from macropinn.models import Diffusion, Equilibrium, InputError, NoEquilibrium, Point, Slope

HUGGETT = models.by_name("huggett")


@pytest.fixture(scope="module")
def huggett():
    return fd.solve(HUGGETT)


def with_range(low, high, **conditions):
    return Equilibrium(HUGGETT.agents, {"r": (low, high)}, conditions or HUGGETT.conditions)


def toy():
    """The mean of x is the price p, and m entrants a year live for two years: p = 0.2, m = 1.5."""
    agents = Diffusion(
        parameters={"p": 0.0, "m": 1.0},
        states={"x": (-3, 3)},
        drift={"x": lambda x, p: p - x},
        volatility={"x": 0.5},
        payoff=lambda x: x,
        discount=0.1,
        death=0.5,
        entry=Point({"x": 0.2}, rate=lambda m: m),
        boundaries={"x": (Slope(1 / 1.6),) * 2},
    )
    conditions = {"mean": lambda mean_x, p: 2 * p - mean_x - 0.2, "size": lambda mass, n: mass - n}
    return Equilibrium(agents, {"p": (-1, 1), "m": (0.1, 10)}, conditions, parameters={"n": 3.0})


def test_a_price_is_a_scalar_and_no_parameter(huggett, run):
    assert "r" not in HUGGETT.to_dict() and huggett["r"].uncertainty < 1e-6
    assert data.summary(huggett)["residuals"]["condition bonds"] == abs(huggett["wealth"]) < 1e-7
    for line in ("solve huggett --set r=0.03", "sweep huggett --vary r=0.01,0.02 -o family"):
        refused = run(line)
        assert refused.status == 2 and "r is a price" in refused.err
    with pytest.raises(InputError, match="r is a price"):
        estimate.fit(HUGGETT, ["r"], {"wealth_squared": 0.01})


def test_the_prices_value_among_the_parameters_is_not_used(huggett):
    moved = Equilibrium(HUGGETT.agents.replace(r=-0.3), HUGGETT.prices, HUGGETT.conditions)
    assert fd.solve(pickle.loads(cloudpickle.dumps(moved)))["r"] == huggett["r"]


def test_a_narrow_range_that_no_coarse_grid_would_hold(huggett):
    assert fd.scalars(with_range(0.036, 0.0362))["r"] == pytest.approx(
        float(huggett["r"]), abs=1e-7
    )


def test_a_range_with_no_equilibrium_shows_the_conditions(run, tmp_path):
    with pytest.raises(
        NoEquilibrium, match=r"(?s)beyond it, at r = 0.0361.*r = -0.05: bonds = -0.1"
    ):
        fd.solve(with_range(-0.1, 0))
    refused = run("solve huggett --set a_min=0.01")
    assert refused.status == 3 and refused.err.count("bonds = ") > 5


@pytest.mark.parametrize("condition", [lambda wealth: np.sign(wealth), lambda wealth: 1 / wealth])
def test_a_jump_or_a_pole_is_no_equilibrium(condition):
    with pytest.raises(NoEquilibrium):
        fd.solve(with_range(-0.1, 0.049, bonds=condition))


def test_small_risks_leave_no_coarse_cell_to_trap_the_mass():
    found = fd.scalars(models.by_name("aiyagari").replace(z_high=1.2))
    assert 0.049 < found["r"] < 0.05 and found["wealth"] == pytest.approx(
        1.1 * found["k"], rel=1e-4
    )


def test_policy_iteration_that_stalls_at_rounding_still_clears():
    changes = {"rho": 0.035, "a_min": -0.08, "z_high": 0.183, "lambda_high": 3.453}
    model = HUGGETT.replace(gamma=1.0001, lambda_low=1.5, **changes)
    assert abs(fd.solve(model)["wealth"]) < 1e-6


def test_several_equilibria_are_reported():
    model = with_range(-0.1, 0.049, either=lambda wealth: (wealth + 0.05) * (wealth + 0.09))
    with pytest.warns(UserWarning, match="several equilibria"):
        assert fd.solve(model)["wealth"] == pytest.approx(-0.09)


@pytest.mark.parametrize(
    ("cause", "prices", "conditions"),
    [
        ("one condition for each price", {"r": (0, 0.04)}, {}),
        ("one condition for each price", {"r": (0, 0.04)}, {"a": lambda r: r, "b": lambda r: r}),
        ("Unknown price .* Did you mean 'r'", {"R": (0, 0.04)}, {"a": lambda wealth: wealth}),
        ("low < high", {"r": (0.04, 0)}, {"a": lambda wealth: wealth}),
        ("Did you mean 'wealth'", {"r": (0, 0.04)}, {"a": lambda welth: welth}),
        ("cannot move with a price", {"a_min": (-1, 0)}, {"a": lambda wealth: wealth}),
    ],
)
def test_a_bad_declaration_gets_its_cause(cause, prices, conditions):
    with pytest.raises(InputError, match=cause):
        Equilibrium(HUGGETT.agents, prices, conditions)


@pytest.mark.usefixtures("steady_clock")
def test_two_prices_by_both_methods_and_from_a_checkpoint(tmp_path):
    model, path, truth = toy(), tmp_path / "run.npz", {"p": 0.2, "m": 1.5, "mass": 3}
    with pytest.warns(UserWarning, match="time limit"):
        assert not pinn.solve(model, quick=True, checkpoint=path, time_limit=0.2).converged
    for solution, limit in (
        (fd.solve(model), 1e-7),
        (pinn.solve(model, quick=True, checkpoint=path), 1e-3),
    ):
        assert {x: float(solution[x]) for x in truth} == pytest.approx(truth, rel=limit)
        assert solution["g"].integrate("x") == pytest.approx(3, rel=limit)
    assert pinn.load(path, model).evaluate(x=0.5)["v_x"] == pytest.approx(1 / 1.6, rel=1e-3)


def test_a_workspace_as_the_usual_scripts_save_it(huggett, run):
    a = np.linspace(-0.15, 5, 1000)
    step, on_nodes = a[1] - a[0], huggett.interp(a=a)
    masses = np.diff(huggett["g_c"].interp(a=(a + step / 2).clip(max=5)), axis=0, prepend=0)
    g = np.diff(masses, axis=1, prepend=0) / step
    fields = {"V": on_nodes["v"].values, "c": on_nodes["c"].values, "g": g}
    others = {"A": scipy.sparse.eye(2000).tocsc(), "I": 1000, "r": 0.036, "rho": 0.05}
    scipy.io.savemat("huggett.mat", {"a": a[:, None], "z": [[0.1, 0.2]]} | fields | others)
    graded = run("compare huggett.mat --model huggett --json")
    found = graded.json["candidates"][0]
    assert max(found["fields"].values()) < 1e-3 and found["fields"].keys() == {"v", "c", "g_c"}
    assert found["scalars"]["r"]["error"] == pytest.approx(2.76e-3, rel=0.01)
    assert abs(found["scalars"]["wealth"]["candidate"]) < 1e-4
    refused = run("compare huggett.mat --model huggett --set z_high=0.3")
    assert refused.status == 2 and "the regimes of huggett are 0.1, 0.3" in refused.err


def test_each_regime_may_have_points_of_its_own(huggett):
    parts = [
        huggett["v"].sel(z=z).interp(a=np.linspace(-0.15, 5, n))
        for z, n in ((0.1, 3000), (0.2, 2001))
    ]
    rows = {name: np.concatenate([x[name] + 0 * x for x in parts]) for name in ("a", "z")}
    assert compare.errors(rows | {"v": np.concatenate(parts)}, huggett)["v"] < 1e-5


@pytest.mark.parametrize("suffix", ["nc", "csv", "mat"])
def test_files_keep_the_regimes(huggett, tmp_path, suffix):
    (data.save if suffix == "nc" else data.export)(huggett, path := tmp_path / f"solved.{suffix}")
    assert max(compare.errors(path, huggett).values()) < 1e-12


def test_the_figure_has_policies_regimes_and_the_atom(huggett):
    v, c, g = figures.fields(compare.errors(huggett, huggett)).axes[:3]
    assert c.get_title() == "c" and len(c.lines) == 4
    assert "z = 0.2" in v.lines[1].get_label() and "atom: 1.06%" in g.texts[0].get_text()


def test_a_sweep_may_move_the_regimes(tmp_path):
    sweep.run(HUGGETT, sweep.grid({"z_low": [0.1, 0.12]}), tmp_path, workers=1)
    family = sweep.open_family(tmp_path)
    assert family["c"][:, 0, 0].values == pytest.approx(family["z_low"] - 0.15 * family["r"])
