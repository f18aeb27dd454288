"""Methods with planted errors, each of which must get its status."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
import xarray as xr

from macropinn import data, fd, suite
from macropinn.models import NoEquilibrium
from macropinn.suite.attempts import Task, attempt
from macropinn.suite.outcomes import Rules, verdict_on

pytestmark = pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")


def verdict(method, family="pareto", **rules):
    outcome = attempt(method, Task(family, 0), lambda spelling: nullcontext())
    return verdict_on(outcome, suite.draw(family).family, Rules(**rules))


def off_by(error, stated, name="v", **attributes):
    def method(model):
        solution = fd.solve(model).assign_attrs(attributes)
        solution[name] = solution[name].copy(data=solution[name].to_numpy() * (1 + error))
        if solution[name].dims:
            solution[name].attrs["relative_uncertainty"] = stated
        else:
            solution[name].attrs["uncertainty"] = stated * abs(float(solution[name]))
        return solution

    return method


@pytest.mark.parametrize("name", ["v", "g_c", "mean_x"])
@pytest.mark.parametrize(
    ("error", "stated", "status"),
    [
        (5e-4, 2e-4, "ok"),
        (5e-4, 1e-4, "wrong"),
        (1e-2, 4e-3, "weak"),
        (1e-2, 3e-3, "wrong"),
        (1e-2, np.inf, "weak"),
    ],
)
def test_the_status_follows_from_the_true_and_the_stated_error(error, stated, status, name):
    found = verdict(off_by(error, stated, name))
    assert (found.status, found.quantity) == (status, name)
    assert (found.error, found.stated) == pytest.approx((error, stated), rel=2e-2)


def test_the_tolerance_decides_between_ok_and_weak_alone():
    assert verdict(off_by(1e-2, 1e-2), tolerance=0.05).status == "ok"
    assert verdict(off_by(1e-2, 1e-4), tolerance=0.05).status == "wrong"
    assert verdict(fd.solve, tolerance=1e-12).status == "weak"


def test_only_a_result_that_is_called_converged_can_be_wrong():
    assert verdict(off_by(1e-2, 1e-4, converged=0)).status == "weak"


def test_a_value_that_is_not_finite_is_infinitely_off():
    found = verdict(off_by(np.nan, 1e-4))
    assert (found.status, found.error) == ("wrong", np.inf)


def test_a_method_that_states_no_error_is_never_wrong():
    known = suite.draw("pareto").known
    for factor, status in ((1.0, "ok"), (1.5, "weak")):
        found = verdict(lambda model, k=factor: lambda x: k * known.v(x), quantities=["v"])
        assert found.status == status and np.isnan(found.stated)
        assert found.error == pytest.approx(factor - 1, abs=1e-12)


def test_an_answer_that_lacks_a_known_quantity_is_weak():
    found = verdict(lambda model: suite.draw("pareto").known.v)
    assert (found.status, found.missing) == ("weak", "g_c, mass, mean_x") and found.error < 1e-12


def test_a_plain_dataset_states_its_error_and_its_density_gives_the_rest(tmp_path):
    def plain(model, stated=1e-2):
        ours = fd.solve(model)
        v = "x", 1.0005 * ours["v"].to_numpy(), {"relative_uncertainty": stated}
        return xr.Dataset({"v": v, "g": ("x", ours["g"].to_numpy())}, {"x": ours["x"].to_numpy()})

    def in_a_file(model):
        data.export(fd.solve(model), tmp_path / "solution.npz")
        return tmp_path / "solution.npz"

    assert verdict(plain)[:4] == ("ok", "", pytest.approx(5e-4, rel=1e-3), 1e-2)
    assert verdict(lambda model: plain(model, 1e-6)).status == "wrong"
    assert verdict(lambda model: plain(model).assign(mean_x=1e9)).quantity == "mean_x"
    assert verdict(in_a_file).status == "ok"


def test_a_part_of_the_range_earns_nothing():
    assert verdict(lambda model: fd.solve(model).isel(x=slice(0, 1000))).error > 0.1


def test_a_network_in_many_states_is_called_on_our_points():
    exact = suite.draw("squares:5").known.v
    found = verdict(lambda model: lambda x: 1.02 * torch.as_tensor(exact(*x.T)), "squares:5")
    assert (found.status, found.error) == ("weak", pytest.approx(0.02))


def test_a_path_is_graded_on_its_level_and_on_its_response():
    case = suite.draw("regimes_transition")
    path = case.truth["mean_x"]
    shifted = verdict(lambda model: case.truth.assign(mean_x=1.01 * path), case.family.name)
    assert shifted.error == pytest.approx(0.01, rel=1e-2)
    flat = verdict(lambda model: case.truth.assign(mean_x=0 * path + path[-1]), case.family.name)
    assert (flat.quantity, flat.error) == ("mean_x_response", pytest.approx(1.0))


def refuse(model):
    raise NoEquilibrium("There is none.")


def test_a_refusal_is_right_only_where_there_is_no_solution():
    assert verdict(refuse)[:2] == ("refused", "There is none.")
    assert verdict(refuse, "infinite_value").status == "ok"
    assert verdict(lambda model: lambda x: x, "infinite_value").status == "weak"

    def confident(model):
        x = np.linspace(*model.outline.box["x"], 9)
        return xr.Dataset({"v": ("x", x, {"relative_uncertainty": 1e-6})}, {"x": x})

    assert verdict(confident, "infinite_value").status == "wrong"


@pytest.mark.parametrize(
    ("method", "reason"),
    [
        (lambda model: 1 / 0, "ZeroDivisionError (test_statuses.py, line"),
        (lambda model: exit(1), "SystemExit"),
        (lambda model: None, "cannot be read"),
        (lambda model: lambda x: 1 / 0, "cannot be read"),
        (lambda model: data.reference("bs"), "holds a solution of bs"),
    ],
)
def test_any_other_failure_is_a_crash(method, reason):
    found = verdict(method)
    assert found.status == "crashed" and reason in found.reason
