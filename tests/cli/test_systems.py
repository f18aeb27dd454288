"""Every command takes a `System`."""

from pathlib import Path

import numpy as np
import pytest

from macropinn import compare, data, estimate, fd, models, pinn, sweep


def test_run_resumes_reports_and_exports(run):
    done = run("run contract --set L=40 --quick --checkpoint c.npz -o out --json")
    graded = done.json["candidates"][0]
    assert done.status == 0 and graded["fields"]["b"] < 1e-4 and "w_bar" in graded["scalars"]
    assert "w_bar" in Path("out/report.html").read_text()
    assert pinn.load("c.npz").evaluate(w=0.0)["b"] == pytest.approx(40, rel=1e-3)
    for name in ("a.csv", "a.mat"):
        assert run("export out/reference.nc -o", name).status == 0
        assert run("compare --model contract --max-error 1e-12", name).status == 0
    assert "unknown number" in run("solve contract --set w_bar=3").err


def test_no_file_is_left_where_there_is_no_solution(run):
    done = run("solve contract --set L=110 -o a.nc")
    assert done.status == 3 and "cross" in done.err and not Path("a.nc").exists()


def test_a_foreign_table_is_graded_beyond_the_guessed_range():
    model = models.by_name("contract").replace(sigma=14)
    reference = fd.solve(model.copy_with(scalars={"w_bar": 20.0}))
    w = np.linspace(0, float(reference["w_bar"]), 2000)
    table = {"w": w, "b": reference["b"].interp(w=w).values * np.where(w > 20, 1.01, 1)}
    graded = compare.errors(table, reference)
    assert 5e-3 < graded["b"] < 1e-2 and graded["w_bar"] < 1e-12
    assert graded.to_dict()["coverage"] == pytest.approx(1)


@pytest.mark.slow
def test_a_family_holds_every_case_whole(tmp_path):
    index = sweep.run(models.by_name("contract"), [{"sigma": 3}, {"L": 110}], tmp_path, workers=1)
    assert list(index["status"]) == ["converged", "not_converged"]
    family = sweep.open_family(tmp_path)
    assert family["w"][-1] == index["w_bar"][0] and family["b"][0].notnull().all()


@pytest.mark.parametrize(
    ("method", "limit"), [("fd", 1e-5), pytest.param("pinn", 3e-3, marks=pytest.mark.slow)]
)
def test_cashs_volatility_and_fixed_cost_are_recovered(method, limit):
    cash, truth = models.by_name("cash"), {"sigma": 0.095, "phi": 0.011}
    solved = data.scalars_of(fd.solve(cash.replace(**truth)))
    targets = {x: solved[x] for x in ("w_bar", "m")}
    options = {"quick": True, "points": 120, "width": 10} if method == "pinn" else {}
    found = estimate.summary(estimate.fit(cash, list(truth), targets, method=method, **options))
    assert found["estimates"] == pytest.approx(truth, rel=limit) and found["converged"]
