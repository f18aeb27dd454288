"""One approximation over states and parameters, against closed forms and the other method."""

import json

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from macropinn import compare, data, estimate, fd, models, pinn
from macropinn.models import InputError, MacropinnWarning, NoEquilibrium, NotConverged
from macropinn.pinn.surrogates.outputs import Form, Output
from macropinn.pinn.surrogates.radial import Stretch
from macropinn.pinn.surrogates.region import Region
from macropinn.pinn.surrogates.schedule import APART

LELAND, CONTRACT = models.by_name("leland"), models.by_name("contract")
OVER = {"coupon": (0.04, 0.07), "volatility": (0.2, 0.3)}


def threshold(coupon, volatility, rate=0.05, payout=0.02, tax=0.2):
    """Leland's, at which the firm defaults."""
    drift = (rate - payout) / volatility**2 - 0.5
    power = drift + np.sqrt(drift**2 + 2 * rate / volatility**2)
    return (1 - tax) * coupon / rate * power / (1 + power)


@pytest.fixture(scope="module")
def leland():
    return pinn.surrogate(LELAND, OVER, tolerance=3e-4)


def test_scalars_and_their_slopes_meet_a_closed_form_within_the_stated_errors(leland):
    rng = np.random.default_rng(0)
    at = {name: rng.uniform(*ends, 3000) for name, ends in OVER.items()}
    found, true = leland.scalars(True, **at), threshold(**at)
    assert (np.abs(found["exit_threshold"] - true) <= found["exit_threshold_uncertainty"]).all()
    assert found["exit_threshold_uncertainty"].max() < 1e-4
    for name in OVER:
        slope = (threshold(**at | {name: at[name] + 1e-7}) - true) / 1e-7
        assert found[f"exit_threshold_{name}"] == pytest.approx(slope, rel=2e-3)


def test_at_gives_a_whole_result_whose_errors_cover_the_classical_distance(leland, tmp_path):
    for at in ({"coupon": 0.043, "volatility": 0.27}, {"coupon": 0.07}):
        data.save(leland.at(**at), tmp_path / "at.nc")
        found, reference = data.load(tmp_path / "at.nc"), fd.solve(LELAND.replace(**at))
        assert found.attrs["converged"] and data.model_of(found).coupon == at["coupon"]
        errors, stated = compare.errors(found, reference), data.field_uncertainty_of(found)
        assert all(errors[x] < stated[x] + 1e-7 < 1e-3 for x in ("v", "g", "g_c"))
        for name, error in data.uncertainty_of(found).items():
            assert abs(found[name] - reference[name]) < error + 1e-7 * abs(reference[name])


def test_evaluate_the_module_and_at_agree(leland):
    x, coupon, volatility = (
        np.linspace(0.2, 3.9, 50),
        np.linspace(0.04, 0.07, 50),
        np.full(50, 0.22),
    )
    found, module = leland.evaluate(x=x, coupon=coupon, volatility=0.22), leland.module()
    points = torch.tensor(np.transpose([x, coupon, volatility]), requires_grad=True)
    columns = dict(zip(module.fields, module(points).unbind(1), strict=True))
    assert all(
        y.detach().numpy() == pytest.approx(found[k], 1e-7, 1e-8) for k, y in columns.items()
    )
    (first,) = torch.autograd.grad(columns["v"].sum(), points, create_graph=True)
    (second,) = torch.autograd.grad(first[:, 0].sum(), points)
    assert second[:, 0].numpy() == pytest.approx(found["v_xx"], 3e-3, 1e-3)
    at = leland.at(coupon=coupon[20], volatility=0.22)
    assert at["v"].interp(x=x[20]) == pytest.approx(found["v"][20], rel=1e-5)
    assert (found["exits"] == (x < found["exit_threshold"])).all()
    exported = torch.export.export(module, (points.detach(),)).module()
    assert torch.allclose(exported(points.detach()), module(points))
    assert module(torch.tensor([[1.0, 0.08, 0.22]])).isnan().all()


def test_bad_points_and_bad_ranges_are_refused_by_name(leland):
    for message, attempt in {
        "coupon = 0.08 is outside the trained range": lambda: leland.at(coupon=0.08),
        "volatility = nan is outside": lambda: leland.scalars(volatility=[0.2, np.nan]),
        "holds tax at 0.2": lambda: leland.at(tax=0.3),
        "Did you mean 'coupon'": lambda: leland.at(cupon=0.05),
        "x = 5 does not occur": lambda: leland.evaluate(x=5.0),
        "one number for each": lambda: leland.at(coupon=[0.05, 0.06]),
        "must be finite and rise": lambda: pinn.surrogate(LELAND, {"coupon": (0.06, 0.05)}),
        "beyond what the model allows": lambda: pinn.surrogate(LELAND, {"volatility": (-1, 1)}),
        "one to 6": lambda: pinn.surrogate(LELAND, dict.fromkeys("abcdefg", (0, 1))),
        "steady state": lambda: pinn.surrogate(models.by_name("aiyagari_shock"), {"rho": (1, 2)}),
        "holds many": lambda: pinn.audit(leland),
    }.items():
        with pytest.raises(InputError, match=message):
            attempt()


def test_a_fit_recovers_the_truth_and_its_intervals_hold_the_surrogates_error(leland, monkeypatch):
    truth = {"coupon": 0.047, "volatility": 0.28}
    solved = fd.solve(LELAND.replace(**truth))
    targets = {name: float(solved[name]) for name in ("exit_threshold", "mean_x")}
    monkeypatch.setattr(fd, "scalars", None)
    monkeypatch.setattr(fd, "solve", None)
    exact = estimate.summary(estimate.fit(LELAND, list(truth), targets, surrogate=leland))
    for name, (low, high) in exact["intervals"].items():
        assert low < truth[name] < high < low * 1.01
    noisy = {name: {"value": x, "se": 1e-4} for name, x in targets.items()}
    found = estimate.fit(LELAND, list(truth), noisy, surrogate=leland)
    half = 1.959964 * found["standard_error"] + found["surrogate_error"]
    assert (found["interval_high"] - found["estimate"]).values == pytest.approx(half.values)
    with pytest.raises(InputError, match="trained with tax = 0.2"):
        estimate.fit(LELAND.replace(tax=0.3), "coupon", targets, surrogate=leland)
    with pytest.raises(InputError, match="cannot estimate tax"):
        estimate.fit(LELAND, "tax", targets, surrogate=leland)
    with pytest.raises(NotConverged, match="not reached"):
        estimate.fit(LELAND, "coupon", {"exit_threshold": 1.0}, surrogate=leland)


def test_the_part_without_a_solution_is_named_and_refused():
    with pytest.warns(MacropinnWarning, match=r"No solution was found .* gamma from 0.07 to 0.09"):
        surrogate = pinn.surrogate(CONTRACT, {"gamma": (0.07, 0.2)}, quick=True)
    with pytest.raises(NoEquilibrium, match="without a solution"):
        surrogate.at(gamma=0.099)
    found = surrogate.scalars(gamma=[0.08, 0.1, 0.115])["w_bar"]
    assert np.isnan(found[:2]).all()
    assert found[2] == pytest.approx(
        float(fd.solve(CONTRACT.replace(gamma=0.115))["w_bar"]), rel=2e-3
    )
    with pytest.raises(NoEquilibrium, match="at any corner"):
        pinn.surrogate(CONTRACT.replace(gamma=0.05), {"gamma": (0.04, 0.05)}, quick=True)


def test_a_jump_where_a_threshold_appears_spoils_neither_side():
    surrogate = pinn.surrogate(LELAND, {"coupon": (0.005, 0.03)}, quick=True)
    for coupon in (0.0105, 0.012):
        found, reference = surrogate.at(coupon=coupon), fd.solve(LELAND.replace(coupon=coupon))
        assert ("exit_threshold" in found) == ("exit_threshold" in reference) == (coupon > 0.011)
        assert found["mass"] == pytest.approx(float(reference["mass"]), rel=2e-3)
    with pytest.raises(NotConverged, match="may jump there"):
        surrogate.at(coupon=0.1 / threshold(1.0, 0.25))


@pytest.mark.slow
def test_prices_and_regimes_move_with_the_parameters():
    model = models.by_name("huggett")
    name = next(x for x in model.to_dict() if x.startswith("z"))
    value = model.to_dict()[name]
    surrogate = pinn.surrogate(model, {name: (0.9 * value, 1.1 * value)}, quick=True)
    found = surrogate.at(**{name: 1.03 * value})
    reference = fd.solve(model.replace(**{name: 1.03 * value}))
    assert abs(found["r"] - reference["r"]) < found["r"].attrs["uncertainty"] < 1e-4
    assert compare.errors(found, reference)["v"] < 1e-4
    own = surrogate.evaluate(a=0.1, z=found["z"].values, **{name: 1.03 * value})["c"]
    assert own == pytest.approx(reference["c"].interp(a=0.1).values, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 4])
def test_more_states_against_a_closed_form(count):
    model = models.Diffusion(
        parameters={"kappa": 0.5, "rho": 0.1},
        states={"y": models.Vector(count, (-np.inf, np.inf))},
        focus={"y": (-1, 1)},
        drift={"y": lambda y, kappa: -kappa * y},
        volatility={"y": 0.3},
        payoff=lambda y: (y**2).sum(axis=-1),
        discount=lambda rho: rho,
    )
    surrogate = pinn.surrogate(model, {"kappa": (0.3, 0.8)}, quick=True)
    rng = np.random.default_rng(0)
    y, kappa = rng.uniform(-1, 1, (40, count)), rng.uniform(0.3, 0.8, 40)
    true = ((y**2).sum(axis=1) + count * 0.09 / 0.1) / (0.1 + 2 * kappa)
    assert surrogate.evaluate(y=y, kappa=kappa)["v"] == pytest.approx(true, rel=1e-3)
    module, points = surrogate.module(), torch.tensor(np.column_stack([y, kappa]))
    exported = torch.export.export(module, (points,)).module()
    assert exported(points)[:, 0].detach().numpy() == pytest.approx(true, rel=1e-3)
    assert surrogate.at(kappa=0.4)["v"].attrs["relative_uncertainty"] < 3e-3


@pytest.mark.usefixtures("steady_clock")
def test_it_learns_from_the_equations_alone_and_resumes_exactly(equations_alone, tmp_path):
    over, options = {"sigma": (4, 6)}, {"quick": True, "checkpoint": tmp_path / "s.npz"}
    with equations_alone():
        whole = pinn.surrogate(CONTRACT, over, quick=True)
    with pytest.warns(MacropinnWarning, match="time limit"):
        part = pinn.surrogate(CONTRACT, over, time_limit=1.5, **options)
    assert 0 < part.summary()["trainings"] < whole.summary()["trainings"]
    assert not part.summary()["converged"] and not part.dataset().attrs["converged"]
    pinn.surrogate(CONTRACT, over, **options)
    assert pinn.load(tmp_path / "s.npz").at(sigma=4.5).equals(whole.at(sigma=4.5))
    with pytest.raises(InputError, match="belongs to another run"):
        pinn.surrogate(CONTRACT, {"sigma": (4, 7)}, **options)
    with pytest.raises(InputError, match="holds a surrogate"):
        pinn.solve(CONTRACT, **options)
    with pytest.raises(NotConverged, match="tolerance 1e-12"):
        pinn.surrogate(CONTRACT, over, tolerance=1e-12, trainings=8, **options)


def test_the_commands_train_one_and_estimate_with_it(run, tmp_path):
    line = "solve contract --method pinn --over sigma=4:7 --quick"
    assert "needs --checkpoint" in run(line).err
    done = run(f"{line} --checkpoint s.npz -o own.nc --json")
    assert done.status == 0 and done.json["errors"]["w_bar"] < 2e-3
    assert data.load("own.nc")["w_bar"] == pytest.approx(
        float(fd.solve(CONTRACT)["w_bar"]), rel=2e-3
    )
    target = float(fd.solve(CONTRACT.replace(sigma=6.5))["w_bar"])
    (tmp_path / "t.toml").write_text(f"w_bar = {target}")
    done = run("estimate contract --free sigma --targets t.toml --surrogate s.npz -o fit.nc --json")
    assert done.status == 0 and done.json["estimates"]["sigma"] == pytest.approx(6.5, rel=2e-3)
    assert run("compare fit.nc --report fit.html").status == 0
    done = run("estimate contract --free sigma --targets t.toml --surrogate s.npz --set L=20")
    assert done.status == 2 and "trained with L = 25" in done.err


def test_a_stored_surrogate_gives_the_same_values_and_goes_on(root):
    folder = root / "tests/fixtures/format_3"
    stored = json.loads((folder / "surrogate_evaluations.json").read_text())
    surrogate = pinn.load(folder / "surrogate.npz")
    found = surrogate.evaluate(**stored["at"])
    for name, expected in stored["fields"].items():
        assert found[name] == pytest.approx(expected, rel=1e-6), name
    surrogate.reopen()
    surrogate.train()
    assert surrogate.evaluate(**stored["at"])["b"] == pytest.approx(found["b"], rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_stated_error_covers_random_smooth_and_kinked_functions(seed):
    rng = np.random.default_rng(seed)
    count = 1 + seed % 3
    a, b, pole = rng.normal(size=count), rng.normal(size=count), rng.uniform(0.05, 1)

    def function(t):
        kink = np.maximum((t - 0.5) @ b, 0) ** 2 * (seed > 2)
        return (np.exp(t @ a) / (pole + t[:, 0]) ** 0.7 + kink)[:, None]

    shares = np.vstack([np.zeros(count), np.ones(count), np.full(count, 0.5)])
    while len(shares) < 25 * count:
        output = Output(Form(Stretch.none(count)), shares, function(shares), np.ones(1))
        points = rng.uniform(-0.15, 1.15, (500, count)).clip(0, 1)
        points = points[cdist(points, shares).min(axis=1) > APART]  # as in training
        shares = np.vstack([shares, points[output.errors(points).argmax()]])
    output, points = (
        Output(output.form, shares, function(shares), np.ones(1)),
        rng.random((500, count)),
    )
    output.tune()
    gaps = np.abs(output(points) - function(points))[:, 0]
    assert (gaps <= output.errors(points)).mean() >= (0.95 if seed > 2 else 1)
    assert np.median(gaps) < (1e-2 if seed > 2 else 1e-3)


def test_a_region_cuts_off_what_lies_beyond_its_points_and_keeps_away_from_a_hole():
    square = np.array([[0.4, 0], [0.4, 1], [1, 0], [1, 1], [0.7, 0.9]])
    region = Region(square, np.array([[0.0, 0.0], [0.7, 0.5]]))
    points = np.array([[0.41, 0.01], [0.39, 0.01], [0.7, 0.55], [0.7, 0.88]])
    assert region.holds(points).tolist() == [True, False, False, True]
