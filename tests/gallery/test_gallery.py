import runpy

import numpy as np
import pytest

from macropinn import compare, data, estimate, fd, models, pinn, suite
from macropinn.models import catalog

LIMITS = {
    "huggett": ({"r": 0.0360995}, 1e-6, {"wealth_squared": 0.0090343}, 1e-4),
    "aiyagari": ({"r": 0.0462438}, 1e-6, {"wealth": 0.305739}, 1e-4),
    "aiyagari_diffusion": (
        {"r": 0.038092},
        1e-5,
        {"wealth": 4.7423, "wealth_squared": 32.913},
        1e-3,
    ),
    "hopenhayn": (
        {"w": 0.876632, "p": 0.742195, "m": 0.280657},
        2e-6,
        {"exit_threshold": 0.562584, "mass": 8.06427},
        1e-5,
    ),
    "bank_declared": ({"r_l": 0.0432}, 1e-5, {"m": 0.2397, "mean_leverage": 4.784}, 2e-3),
}
"""Prices and their absolute tolerance, then other scalars and their relative one."""

POINTS = {
    "cash": [("w_bar", {}, 0.19259248), ("m", {}, 0.06264469)],
    "cash_liquidation": [("w_bar", {}, 0.22176895)],
    "contract": [("w_bar", {}, 26.39174729), ("b", {"w": 10}, 66.79533798)],
    "he_krishnamurthy": [("p", {"x": 0.01}, 69.5467507), ("p", {"x": 1}, 91.8396541)],
    "di_tella": [
        ("xi", {"x": 0.1, "nu": 0.25}, 0.04772988),
        ("zeta", {"x": 0.5, "nu": 0.25}, 0.03826563),
        ("p", {"x": 0.2, "nu": 0.4}, 6.652408),
    ],
    "bansal_yaron": [("p", {"mu": 0.018, "v": 0.00073}, 45.623482)],
}


@pytest.mark.parametrize("name", POINTS)
def test_each_system_meets_its_known_values(name):
    solution = fd.solve(model := models.by_name(name))
    limit = {1: 1e-6, 2: 1e-5}[len(model.states)]
    assert max(solution[x].relative_uncertainty for x in model.unknowns) < limit
    assert ("g" in solution) == bool(model.moments) and not data.summary(solution)["warnings"]
    for variable, at, known in POINTS[name]:
        found = solution[variable].interp(at) if at else solution[variable]
        assert float(found) == pytest.approx(known, rel=limit)


@pytest.mark.parametrize("name", catalog.gallery())
def test_every_model_is_described(name):
    model = models.by_name(name)
    about = catalog.about(model)
    assert model.name == name and about.line and about.source
    assert all(parameter.about for parameter in model.parameter_table.values())


@pytest.mark.parametrize("name", LIMITS)
def test_each_equilibrium_meets_its_known_values(name):
    prices, absolute, others, relative = LIMITS[name]
    found = fd.scalars(models.by_name(name))
    assert {x: found[x] for x in prices} == pytest.approx(prices, abs=absolute)
    assert {x: found[x] for x in others} == pytest.approx(others, rel=relative)


@pytest.mark.parametrize("changes", [{"sigma": 0.1}, pytest.param({}, marks=pytest.mark.slow)])
def test_the_second_model_in_levels_agrees_with_shooting(changes):
    solution = fd.solve(models.by_name("bs_declared").replace(**changes))
    shot = fd.solve(models.BrunnermeierSannikov(**changes))
    assert not data.summary(solution)["warnings"]
    for name in ("eta_star", "mean_productivity"):
        assert float(solution[name]) == pytest.approx(float(shot[name]), rel=1e-6)
    eta = np.linspace(1e-3, 0.999 * float(shot["eta_star"]), 50)
    for name in ("q", "theta_hat", "psi"):
        assert solution[name].interp(eta=eta).values == pytest.approx(
            shot[name].interp(eta=eta).values, rel=1e-4
        )


def test_nodes_approach_a_singular_end_in_shorter_moves_where_newton_fails():
    case = suite.draw("brunnermeier_sannikov", 903)
    found = float(fd.solve(case.model)["eta_star"])
    assert found == pytest.approx(case.known.scalars["eta_star"], rel=1e-6)


def test_a_value_that_a_singular_end_does_not_reach_is_refused():
    model = models.by_name("bs_declared").replace(sigma=0.1)
    with pytest.raises(models.NotConverged, match="q jumps at the end"):
        fd.solve(model.copy_with(define={**model.define, "q_low": 0.3}))


def test_merton_meets_his_rules():
    solution = fd.solve(models.by_name("merton"))
    share = (0.06 - 0.02) / (3 * 0.2**2)
    spent = (0.05 + 2 * (0.02 + share * 0.04 / 2)) / 3
    assert solution["share"].to_numpy() == pytest.approx(share, rel=1e-4)
    assert (solution["c"] / solution["a"]).to_numpy() == pytest.approx(spent, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The answer is weak")
def test_the_banks_reform_joins_the_steady_states_of_the_banks_own_solver():
    reform = models.by_name("bank_reform")
    r_l = fd.solve(reform)["r_l"]
    before, after = (
        fd.scalars(models.Bank(**x.to_dict()))["r_l"] for x in (reform.before, reform.after)
    )
    assert [r_l.before, float(r_l[-1])] == pytest.approx(
        [before, after], abs=abs(after - before) / 10
    )


@pytest.mark.parametrize(
    "name",
    [
        "leland",
        pytest.param("merton", marks=pytest.mark.slow),
        pytest.param("huggett", marks=pytest.mark.slow),
        "he_krishnamurthy",
    ],
)
def test_both_methods_agree(name):
    model = models.by_name(name)
    reference = fd.solve(model)
    assert not data.summary(reference)["warnings"]
    assert max(compare.errors(pinn.solve(model, quick=True), reference).values()) < 2e-3


@pytest.mark.slow
def test_two_of_aiyagaris_parameters_are_recovered():
    aiyagari, truth = models.by_name("aiyagari"), {"rho": 0.055, "gamma": 2.5}
    solved = fd.scalars(aiyagari.replace(**truth))
    found = estimate.fit(aiyagari, list(truth), {x: solved[x] for x in ("r", "wealth_squared")})
    assert estimate.summary(found)["estimates"] == pytest.approx(truth, rel=1e-4)


def test_a_new_file_is_found_without_a_list(run, tmp_path, monkeypatch):
    monkeypatch.setattr(catalog, "GALLERY", tmp_path)
    (tmp_path / "broken.py").write_text("1 / 0")
    (tmp_path / "flat.py").write_text(
        '"""Nothing moves, after Doe and Roe (1999)."""\nfrom macropinn import models\n'
        'model = models.Diffusion(states={"s": (0, 1)}, discount=0.5, payoff=1)'
    )
    listed = run("models")
    assert "flat  s       Doe and Roe (1999)" in listed.out and "ZeroDivisionError" in listed.err
    assert run("solve flat --json").json["model"] == "flat"


@pytest.mark.parametrize("seed", range(3))
def test_leland_meets_its_closed_form_at_other_parameters(root, tmp_path, seed):
    names, rng = ["rate", "payout", "volatility", "coupon", "tax"], np.random.default_rng(seed)
    values = np.array([0.05, 0.02, 0.25, 0.06, 0.2]) * rng.uniform(0.7, 1.3, 5)
    text = (root / "examples/closed_forms.py").read_text()
    (path := tmp_path / "known.py").write_text(
        text.replace("0.05, 0.02, 0.25, 0.06, 0.2", str(values.tolist()))
    )
    known = runpy.run_path(str(path))
    solution = fd.solve(models.by_name("leland").replace(**dict(zip(names, values, strict=True))))
    assert float(solution["exit_threshold"]) == pytest.approx(known["default_threshold"], rel=1e-6)
    assert compare.errors(known["leland_equity"], solution)["v"] < 1e-6


@pytest.mark.parametrize(("method", "limit"), [("fd", 1e-6), ("pinn", 1e-3)])
@pytest.mark.usefixtures("no_stated_errors")
@pytest.mark.slow
def test_two_of_lelands_parameters_are_recovered(method, limit):
    leland, truth = models.by_name("leland"), {"volatility": 0.3, "coupon": 0.05}
    solved = fd.solve(leland.replace(**truth))
    targets = {x: {"value": float(solved[x]), "se": 0.01} for x in ("exit_threshold", "mean_x")}
    found = estimate.summary(estimate.fit(leland, list(truth), targets, method=method))
    assert found["estimates"] == pytest.approx(truth, rel=limit) and found["converged"]
    assert all(0 < error < 0.05 for error in found["standard_errors"].values())


@pytest.mark.filterwarnings("ignore:The answer is weak")
@pytest.mark.parametrize(
    ("grid", "limit"), [((129, 129), 2e-3), pytest.param(None, 1e-4, marks=pytest.mark.slow)]
)
def test_the_life_cycle_has_its_known_wealth_at_each_age(grid, limit):
    solution = fd.solve(models.by_name("life_cycle"), grid=grid)
    g = solution["g"].sum("z").interp(age=[20, 40])
    found = [float(solution["mean_a"]), *((g * g["a"]).integrate("a") / g.integrate("a")).values]
    assert found == pytest.approx([4.95197, 4.34904, 9.84194], rel=limit)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The answer is weak", "ignore:The PINN is weak")
@pytest.mark.parametrize("method", [fd, pinn])
def test_two_assets_has_its_known_means(method):
    solution = method.solve(models.by_name("two_assets"))
    assert float(solution["mean_a"]) == pytest.approx(19.903, rel=1e-3)
    assert float(solution["mean_b"]) == pytest.approx(0.3267, rel=5e-3)
