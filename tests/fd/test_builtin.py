import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from macropinn import compare, data, fd
from macropinn.data import datasets
from macropinn.fd.bank import equilibrium as bank_equilibrium
from macropinn.fd.bank import refinement as bank_solver
from macropinn.models import (
    Bank,
    BrunnermeierSannikov,
    MacropinnWarning,
    NoEquilibrium,
    NotConverged,
)
from macropinn.models import bank as equations

PAPER = {
    "r_l": 0.04334285,
    "m": 0.223093,
    "mean_equity": 0.417103,
    "mean_productivity": 7.515613,
    "mean_leverage": 4.704935,
    "mean_labor": 0.00645773,
}
LIMIT = {
    "mean_equity": 0.4091,
    "mean_productivity": 7.5645,
    "mean_leverage": 4.784,
    "mean_labor": 0.006432,
}


@given(st.integers(0, 1000), st.sampled_from(["central", "upwind"]), st.booleans())
def test_stopping_and_density_on_any_generator(seed, scheme, both_diffuse):
    rng = np.random.default_rng(seed)
    grid = fd.Grid(tuple(np.cumsum(rng.uniform(0.05, 0.2, n)) for n in (9, 12)))
    generator = fd.Generator.build(
        grid,
        rng.normal(size=(2, 9, 12)),
        [0.3 * both_diffuse, rng.uniform(0.1, 1, (9, 12))],
        scheme,
    )
    matrix, payoff = generator.matrix().toarray(), rng.normal(size=(9, 12))
    assert np.abs(matrix.sum(axis=1)).max() < 1e-10
    assert (matrix - np.diag(matrix.diagonal())).min() >= 0
    v, stops = fd.solve_stopping(generator, 0.1, payoff, 0.0, forced=np.arange(12) == 0)
    residual = np.minimum(0.1 * v - payoff - (matrix @ v.ravel()).reshape(9, 12), v)
    assert np.abs(residual[:, 1:]).max() < 1e-8
    masses = fd.stationary_masses(generator, stops, np.ones((9, 12)))
    assert masses.min() >= 0 and not masses[stops].any()
    assert (masses.ravel() @ matrix)[stops.ravel()].sum() == pytest.approx((~stops).sum(), rel=1e-7)


def test_the_papers_scheme_gives_its_scalars_and_owns_up_to_its_error(bank):
    solution = fd.solve(Bank(), scheme="paper")
    for name, value in PAPER.items():
        assert float(solution[name]) == pytest.approx(value, rel=5e-6)
        assert 0.8 < solution[name].uncertainty / abs(value - float(bank[name])) < 2


def test_the_authors_data_is_reproduced(published, bs):
    graded = compare.errors(fd.solve(Bank(), scheme="paper"), published)
    assert graded["v"] < 1e-4 and graded["g_c"] < 1e-4
    graded = compare.errors(bs, published)
    assert graded["q"] < 5e-5 and graded["theta_hat"] < 5e-5 and graded.missing == ["psi"]


def test_the_default_bank_is_at_the_limit(bank):
    assert float(bank["r_l"]) == pytest.approx(0.0432, abs=5e-6)
    assert float(bank["m"]) == pytest.approx(0.2397, rel=3e-3)
    assert {name: float(bank[name]) for name in LIMIT} == pytest.approx(LIMIT, rel=1e-3)
    assert bank["g"].min() >= 0 and not (bank["g"] * bank["exits"]).any()
    assert (bank["v"] >= bank["e"]).all()
    assert max(datasets.recorded(bank, "residuals").values()) < 1e-8
    assert all("long_name" in variable.attrs for variable in bank.variables.values())


@pytest.mark.filterwarnings("ignore:.*pile up")
@pytest.mark.parametrize(
    "changes", [{"beta_M": np.inf}, {"phi": 7.5}, {"alpha": 0.36, "epsilon": 1.5}]
)
def test_the_fields_satisfy_entry_and_market_clearing(changes):
    p = Bank(**changes)
    solution = fd.solve(p, grid="800x200")
    e, z, r_l = solution["e"].to_numpy(), solution["z"].to_numpy(), float(solution["r_l"])
    loans = (solution["g"] * equations.loans(p, e[:, None], z, r_l)).integrate(["e", "z"])
    assert float(loans) == pytest.approx(equations.loan_demand(p, r_l), rel=1e-3)
    entrants = solution["v"].interp(
        e=np.linspace(p.e_min, p.e_bar, 4000)
    ) * equations.entrant_productivity_density(p, z)
    value = float(entrants.integrate(["e", "z"])) / (p.e_bar - p.e_min)
    assert abs(equations.entry_gap(p, value, float(solution["m"]))) < 3e-5


@pytest.mark.parametrize("name", ["bank", "bs"])
def test_shipped_references_match_a_fresh_solve(name, request, root):
    shipped, fresh = data.reference(name), request.getfixturevalue(name)
    for scalar, stated in data.uncertainty_of(fresh).items():
        assert abs(fresh[scalar] - shipped[scalar]) <= stated + shipped[scalar].uncertainty
    for field, error in compare.errors(fresh, shipped).fields.items():
        assert (
            error <= fresh[field].relative_uncertainty + shipped[field].relative_uncertainty < 2e-3
        )
    assert sum(file.stat().st_size for file in (root / "data/references").iterdir()) < 3e6


def test_tolerance_refines_or_says_what_it_reached(monkeypatch):
    solution = fd.solve(Bank(), grid="100x50", tolerance=3e-3)
    assert solution.sizes["e"] > 100
    assert all(
        x <= 3e-3 * float(solution[name]) for name, x in data.uncertainty_of(solution).items()
    )
    monkeypatch.setattr(bank_solver, "MAX_REFINED_NODES", 20_000)
    with pytest.raises(NotConverged, match="relative uncertainty of") as caught:
        fd.solve(Bank(), grid="100x50", tolerance=1e-9)
    assert not caught.value.result.attrs["converged"]


def test_a_binding_box_warns():
    with pytest.warns(MacropinnWarning, match="pile up at e_max"):
        fd.solve(Bank(e_max=0.5), grid="200x70")


def test_an_iteration_that_runs_out_raises(monkeypatch):
    monkeypatch.setattr(bank_equilibrium, "MAX_RATE_ITERATIONS", 1)
    with pytest.raises(NotConverged):
        fd.solve(Bank(), grid="100x50")


def test_shooting_gives_the_known_values(bs):
    assert float(bs["eta_star"]) == pytest.approx(0.36475125, abs=1e-8)
    assert float(bs["mean_productivity"]) == pytest.approx(0.10950252, rel=1e-7)
    assert float(bs["price_volatility"]) == pytest.approx(0.04140791, rel=1e-6)
    assert float(bs["f"].integrate("eta")) == pytest.approx(1, abs=1e-5)
    assert len(datasets.recorded(bs, "residuals")) == 5
    for changes, eta_star in (({"sigma": 0.1}, 0.6018033), ({"a": 0.115}, 0.3920092)):
        assert fd.scalars(BrunnermeierSannikov(**changes))["eta_star"] == pytest.approx(
            eta_star, abs=1e-7
        )


@pytest.mark.filterwarnings("ignore:There is no stationary")
@given(st.floats(0.005, 0.3), st.floats(0.06, 0.12), st.floats(2, 20), st.floats(0.03, 0.08))
def test_shooting_succeeds_wherever_the_first_best_price_exists(sigma, a, kappa, delta_low):
    p = BrunnermeierSannikov(
        sigma=sigma, a=min(a, 0.08 + 0.0031 * kappa), kappa=kappa, delta_low=delta_low
    )
    solution = fd.solve(p)
    assert (np.diff(solution["q"]) > -1e-12).all() and (
        np.diff(solution["theta_hat"]) > -1e-12
    ).all()
    assert solution["eta_star"].uncertainty < 1e-7


def test_no_equilibrium_and_no_density_are_said():
    for model in (BrunnermeierSannikov(a=0.16), BrunnermeierSannikov(a=0.128), Bank(c_f=5)):
        with pytest.raises(NoEquilibrium):
            fd.solve(model)
    with pytest.warns(MacropinnWarning, match="no stationary density"):
        solution = fd.solve(BrunnermeierSannikov(a=0.06, delta_low=0.03, sigma=0.3))
    assert "f" not in solution and "price_volatility" not in solution


@pytest.mark.parametrize(("name", "paths"), [("bank", 60_000), ("bs", 50)])
def test_simulation_agrees_with_the_kfe(name, paths, request):
    solution = request.getfixturevalue(name)
    simulated = fd.simulate(solution, paths=paths)
    for moment, found in simulated.items():
        assert abs(found - solution[moment]) < 3.5 * found.standard_error + found.time_step_bias
        assert 0 < found.standard_error < 0.06 * found


def test_simulation_is_seeded(bank):
    first, again, other = (fd.simulate(bank, paths=2000, seed=seed) for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)


def test_a_transition_conserves_mass_and_tends_to_g(small_bank):
    path = fd.transition(small_bank, lambda e, z: e * z, [0, 1, 30, 20_000])
    assert np.ptp((path["mass"] - path["entered"] + path["exited"]).to_numpy()) < 1e-6
    assert path["g"].min() >= 0
    assert np.abs(path["g"][-1] - small_bank["g"]).max() < 1e-6 * small_bank["g"].max()
