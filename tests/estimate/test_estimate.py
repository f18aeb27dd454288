import json

import numpy as np
import pytest

from macropinn import compare, data, estimate, fd
from macropinn.estimate import starts
from macropinn.models import Bank, BrunnermeierSannikov, InputError, MacropinnWarning, NotConverged

BS = BrunnermeierSannikov()
ERRORS = {"mean_productivity": 5e-4, "price_volatility": 4e-4}


def with_errors(moments):
    return {name: {"value": float(moments[name]), "se": se} for name, se in ERRORS.items()}


def fitted(*arguments, **options):
    return estimate.summary(estimate.fit(*arguments, **options))


@pytest.mark.parametrize("start", [(0.1489, 0.0183), (0.0655, 0.0104), (0.0612, 0.0292)])
def test_nested_estimates_from_the_papers_starts(start, root):
    found = fitted(
        BS,
        "a,sigma",
        root / "examples/targets/bs_two.toml",
        start=dict(zip(("a", "sigma"), start, strict=True)),
    )
    assert found["estimates"] == pytest.approx({"a": 0.11, "sigma": 0.025}, rel=1e-6)
    assert found["standard_errors"] == {} and found["j_test"] is None


@pytest.mark.slow
def test_nested_bank_estimate(root):
    found = fitted(
        Bank(alpha=0.26, c_e=0.13, c_f=0.025),
        "alpha,c_e,c_f",
        root / "examples/targets/bank_three.toml",
    )
    assert found["estimates"] == pytest.approx({"alpha": 0.3, "c_e": 0.1, "c_f": 0.03}, rel=3e-3)
    assert found["unidentified"] == []


def test_one_training_solves_and_estimates():
    truth = BS.replace(a=0.1, sigma=0.035)
    result = estimate.fit(
        BS, "a,sigma", fd.solve(truth), method="pinn", start={"a": 0.15, "sigma": 0.02}, quick=True
    )
    graded = compare.errors(result)
    assert graded.parameters["sigma"].reference == 0.035 and max(graded.values()) < 1e-4
    assert result["network_moment"].to_numpy() == pytest.approx(
        result["classical_moment"].to_numpy(), rel=1e-5
    )


@pytest.mark.parametrize("recipe", ["default", "paper"])
@pytest.mark.parametrize(("name", "free"), [("bs", "a"), ("bank", "alpha,c_e")])
@pytest.mark.usefixtures("no_stated_errors")
def test_an_undertrained_network_is_exposed_by_the_classical_solve(name, free, recipe, request):
    targets = request.getfixturevalue(name)
    with pytest.raises(NotConverged, match="disagree") as caught:
        estimate.fit(
            data.model_of(targets),
            free,
            targets,
            method="pinn",
            recipe=recipe,
            steps=8,
            depth=2,
            width=3,
            points=200,
        )
    assert caught.value.result["estimate"][0] != getattr(data.model_of(targets), free.split(",")[0])


def test_standard_errors_and_sensitivities_predict_how_estimates_move(bs):
    found = fitted(BS, "a,sigma", with_errors(bs))
    moves = []
    for name, se in ERRORS.items():
        shifted = fitted(
            BS, "a,sigma", with_errors(data.scalars_of(bs) | {name: float(bs[name]) + se / 10})
        )
        moves.append(10 * (shifted["estimates"]["sigma"] - 0.025))
        assert moves[-1] / se == pytest.approx(found["sensitivity"]["sigma"][name], rel=0.02)
    assert found["standard_errors"]["sigma"] == pytest.approx(np.hypot(*moves), rel=0.02)
    assert np.ptp(found["intervals"]["sigma"]) == pytest.approx(3.92 * np.hypot(*moves), rel=0.02)


def test_the_j_test_rejects_a_wrong_model(bs):
    assert fitted(BS, "a", with_errors(bs))["j_test"]["p_value"] > 0.99
    with pytest.warns(MacropinnWarning, match="J test rejects"):
        test = fitted(BS.replace(sigma=0.03), "a", with_errors(bs))["j_test"]
    assert test["degrees_of_freedom"] == 1 and test["statistic"] > 10


def test_a_covariance_follows_its_moments():
    entries = {
        "price_volatility": 0.04,
        "mean_productivity": 0.1,
        "covariance": {"moments": list(ERRORS), "matrix": [[4, 1], [1, 9]]},
    }
    assert estimate.read_targets(entries, BS).covariance.tolist() == [[9, 1], [1, 4]]
    with pytest.raises(InputError, match="positive definite"):
        estimate.read_targets(entries | {"covariance": [[1, 2], [2, 1]]}, BS)
    with pytest.raises(InputError, match="no standard error"):
        estimate.read_targets(
            {"price_volatility": 0.04, "mean_productivity": {"value": 0.1, "se": 1}}, BS
        )


@pytest.mark.slow
def test_parameters_that_cannot_be_told_apart_are_named(bank):
    with pytest.warns(MacropinnWarning, match="cannot tell c_e and m_bar apart"):
        assert fitted(Bank(), "alpha,c_e,m_bar", bank)["unidentified"] == ["c_e", "m_bar"]


def test_refusals_unreachable_targets_and_bounds(run):
    assert run("estimate bs --free a,sigma --targets bs.nc --moments price_volatility").status == 2
    done = run(
        "estimate bs --free a --targets bs.nc --moments mean_productivity --bounds "
        "a=0.06:0.1 --json -o e.nc"
    )
    assert done.status == 3 and not done.json["converged"] and done.json["on_bound"] == ["a"]
    assert "nearest fit, a = 0.1," in done.err and not data.load("e.nc").attrs["converged"]


@pytest.mark.slow
def test_many_starts_in_parallel_are_stored_and_compared(run, tmp_path):
    done = run(
        "estimate bs --free a,sigma --targets bs.nc --starts 7 --search bayes --workers 2 "
        "--json -o e.nc"
    )
    assert done.status == 0 and len({trial["start"]["a"] for trial in done.json["trials"]}) == 7
    assert (np.diff(data.load("e.nc")["best_misfit"]) <= 0).all()
    shown = run("compare e.nc -o report").out
    assert (
        "Estimated parameters" in shown
        and "Trials" in shown
        and (tmp_path / "report/trials.png").exists()
    )


def test_the_gaussian_process_proposes_near_the_best_starts():
    tried = np.linspace(0, 1, 8)[:, None]
    (proposal,) = starts.propose(
        tried, 10 ** (8 * (tried[:, 0] - 0.64) ** 2 - 4), 1, np.random.default_rng(0)
    )
    assert proposal[0] == pytest.approx(0.64, abs=0.05)


@pytest.mark.parametrize("options", ["--start rho=0.2", "--set rho=0.4"])
def test_a_rejected_fit_tries_further_starts(run, bs, tmp_path, options):
    (tmp_path / "t.json").write_text(json.dumps(with_errors(bs)))
    done = run(f"estimate bs --free rho --targets t.json --json {options}")
    assert done.status == 0 and not done.json["fit_rejected"] and not done.json["other_minima"]
    assert done.json["trials"][0]["status"] == "fit_rejected"
    assert done.json["estimates"]["rho"] == pytest.approx(0.06, rel=1e-6)


def test_targets_that_no_start_meets_are_flagged(run, bs, tmp_path):
    (tmp_path / "t.json").write_text(json.dumps(with_errors(bs)))
    done = run("estimate bs --free sigma --set a=0.1 --targets t.json --json")
    assert done.status == 3 and done.json["fit_rejected"] and not done.json["converged"]
    assert "the model cannot meet the targets" in done.err
    assert min(x["misfit"] for x in done.json["trials"]) < done.json["trials"][0]["misfit"] + 1e-9


def test_distinct_minima_that_fit_equally_are_reported(bs):
    target = {"price_volatility": float(bs["price_volatility"])}
    with pytest.warns(MacropinnWarning, match="fits as well"):
        found = fitted(BS, "rho", target, start=[{"rho": x} for x in (0.055, 0.07, 0.9)], workers=1)
    (other,) = found["other_minima"]
    both = sorted([found["estimates"]["rho"], other["estimates"]["rho"]])
    assert both[0] == pytest.approx(0.06, rel=1e-5) and both[1] > 0.2
    volatility = fd.scalars(BS.replace(rho=both[1]))["price_volatility"]
    assert volatility == pytest.approx(target["price_volatility"], rel=1e-6)
