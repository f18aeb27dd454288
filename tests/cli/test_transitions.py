"""Every command takes a `Transition`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from macropinn import compare, data, fd, models, suite, sweep


@pytest.fixture(scope="module")
def turnover():
    known = suite.draw("turnover", 3).known
    return known, fd.solve(known.model)


def test_exports_come_back_whole_and_are_reported(run):
    done = run("solve american_put --set K=30 --grid 17x129 -o put.nc --json")
    assert len(done.json["series"]["exit_threshold"]) == len(done.json["series"]["t"])
    for name in ("a.csv", "a.npz", "a.mat"):
        assert run("export put.nc -o", name).status == 0
        assert run("compare --reference put.nc --max-error 1e-12", name).status == 0
    assert run("compare a.mat --reference put.nc --report page.html").status == 0
    assert "exit_threshold" in Path("page.html").read_text()
    refused = run("estimate american_put --free sigma --targets put.nc")
    assert refused.status == 2 and "stationary" in refused.err


def test_a_foreign_table_of_paths_is_graded_by_its_responses(turnover, tmp_path):
    (known, reference), t = turnover, np.linspace(0, 100, 4001)
    mass = known.series["mass"](t)
    pd.DataFrame({"t": t, "mass": mass[0] + 1.1 * (mass - mass[0])}).to_csv(
        tmp_path / "paths.csv", index=False
    )
    graded = compare.errors(tmp_path / "paths.csv", reference)
    assert graded["mass_response"] == pytest.approx(0.1, rel=0.02) and graded["mass"] < 0.01


def test_a_foreign_field_is_graded_along_time(turnover):
    known, reference = turnover
    t, x = np.linspace(0, 100, 801), np.linspace(-1, 2, 31)
    table = {"t": t, "x": x, "v": 1.02 * known.v(t[:, None], x)}
    assert compare.errors(table, reference)["v"] == pytest.approx(0.02, rel=0.01)


@pytest.mark.slow
def test_a_sweep_over_horizons_keeps_every_path(tmp_path):
    put = models.by_name("american_put")
    index = sweep.run(put, sweep.grid({"T": [0.5, 1.0]}), tmp_path, workers=1)
    family = sweep.open_family(tmp_path)
    assert list(index["status"]) == ["converged"] * 2
    assert family["exit_threshold"].dims == ("case", "t") and family["t"][-1] == 1
    assert family["v"].sel(t=0.75, method="nearest").notnull().any("s").values.tolist() == [0, 1]
    assert float(family["v"][1, 0].interp(s=36)) == pytest.approx(4.48667, rel=1e-3)
    assert data.model_of(data.load(tmp_path / "case_00000.nc")).T == 0.5
