"""Every command takes a declared model."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster

from macropinn import data, models, pinn, sweep

OWN = """
from helpers import pull_toward
from macropinn import models

model = models.Diffusion(
    parameters={"σ": models.Parameter(0.4, low=0, aliases=["vol"]), "centre": 0.2, "top": 4.0},
    states={"ξ": (-4.0, lambda top: top)},
    define={"height": lambda ξ: ξ**0.5},
    drift={"ξ": pull_toward},
    volatility={"ξ": lambda σ: σ},
    discount=0.1,
    payoff=lambda ξ: ξ,
    moments={"square": lambda ξ: ξ**2},
)
"""


@pytest.fixture
def own(run):
    Path("helpers.py").write_text(
        "def pull_toward(ξ, centre):\n    return (centre - ξ) / 2\n", "utf-8"
    )
    Path("own.py").write_text(OWN, "utf-8")
    yield "own.py:model"
    sys.modules.pop("helpers", None)


def test_models_lists_shows_and_copies(run):
    assert [x["name"] for x in run("models --json").json["models"]][:2] == ["bank", "bs"]
    assert "Leland (1994)" in run("models").out and "(0, 1)" in run("models bank").out
    assert "coupon on the debt" in (shown := run("models leland").out) and "payoff=" in shown
    assert run("models leland -o mine.py").status == 0
    assert run("solve mine.py:model --set tax=0.3 -o mine.nc").status == 0
    assert run("compare mine.nc --model leland --max-error 1e-9").status == 0
    Path("mine.py").write_text("# my work")
    for line in ("models leland -o mine.py", "models bank -o b.py", "models lealand"):
        assert run(line).status == 2 and Path("mine.py").read_text() == "# my work"


def test_a_gallery_result_needs_no_model_beside_it(run):
    run("solve leland --set coupon=0.05 --method pinn --quick --checkpoint c.npz -o a.nc")
    assert run("compare a.nc --max-error 1e-3").status == 0
    assert data.model_of(data.load("a.nc")).coupon == pinn.load("c.npz").recipe.model.coupon == 0.05


def test_set_params_simulate_export_and_compare(run, own):
    Path("p.toml").write_text("vol = 0.5\ncentre = 1")
    done = run(f"solve {own} --params p.toml --set centre=0.3 --simulate --json -o a.nc")
    assert done.json["parameters"] == {"σ": 0.5, "centre": 0.3, "top": 4}
    assert done.json["scalars"]["square"] == pytest.approx(0.25 + 0.09)
    assert done.json["simulation"]["square"]["value"] == pytest.approx(0.34, rel=0.03)
    for suffix in ("csv", "npz", "mat"):
        assert run(f"export a.nc -o a.{suffix}").status == 0
        assert run(f"compare a.{suffix} --model {own} --max-error 1e-9").status == 0
    assert "came from own.py:model" in run("compare a.nc").err
    assert "not of leland" in run("compare a.nc --model leland").err

    x = np.linspace(-4, 4, 801)
    table = [x, 1.01 * (x + 1.5) / 0.6, np.exp(-2 * (x - 0.3) ** 2)]
    np.savetxt("theirs.csv", np.transpose(table), delimiter=",", header="xi,v,g")
    for against in (f"--model {own} --set sigma=0.5,centre=0.3", "--reference a.nc"):
        (graded,) = run(f"compare theirs.csv {against} --json").json["candidates"]
        assert graded["fields"]["v"] == pytest.approx(0.01, rel=0.3)
        assert graded["scalars"]["mean_ξ"]["error"] < 1e-4
        assert ("square" in graded["scalars"]) == ("--model" in against)


def test_run_writes_the_report(run, own):
    assert run(f"run {own} --quick -o out").status == 0
    assert "square" in Path("out/moments.csv").read_text("utf-8")
    assert "Verdict: own model" in Path("out/report.html").read_text("utf-8")


def test_estimate_takes_a_target_of_zero(run, own):
    Path("t.csv").write_text("moment,value,se\nmean_xi,0,0.01\nsquare,0.09,0.001")
    found = run(f"estimate {own} --free sigma,centre --targets t.csv --json").json
    assert found["estimates"] == pytest.approx({"σ": 0.3, "centre": 0}, abs=1e-5)
    assert found["standard_errors"] == pytest.approx({"σ": 0.001 / 0.6, "centre": 0.01}, rel=1e-2)


def test_a_sweep_runs_on_workers_that_lack_the_files(run, own, tmp_path):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(
        n_workers=0, processes=False, protocol="tcp", host="127.0.0.1", **quiet
    ) as local:
        start = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address]
        start += ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard", "--nthreads", "1"]
        with subprocess.Popen(start, cwd=elsewhere, stderr=subprocess.DEVNULL) as worker:
            try:
                line = f"sweep {own} --vary top=3,5 -o family --scheduler {local.scheduler_address}"
                assert run(f"{line} --json").json["status"] == {"converged": 2}
            finally:
                worker.kill()
    family = sweep.open_family("family")
    assert family["square"].to_numpy() == pytest.approx(0.2) and family["ξ"][-1] == 5
    assert np.isnan(family["v"][:, -1]).to_numpy().tolist() == [True, False]
    Path("own.py").write_text(OWN.replace("lambda ξ: ξ,", "lambda ξ: -ξ,"), "utf-8")
    assert "other functions" in run(line).err


@pytest.mark.usefixtures("no_stated_errors")
@pytest.mark.slow
@pytest.mark.usefixtures("steady_clock")
def test_a_training_with_free_parameters_resumes_from_its_checkpoint(own):
    model, options = models.by_name(own), {"quick": True, "checkpoint": "c.npz"}
    unknowns = pinn.Unknowns({"centre": (-1.0, 1.0)}, {"mean_ξ": 0.5}, [[2.0]])
    with pytest.warns(models.MacropinnWarning, match="time limit"):
        assert not pinn.solve(model, unknowns=unknowns, time_limit=0.2, **options).converged
    first, again = (pinn.solve(model, unknowns=unknowns, **options) for _ in range(2))
    assert first["centre_history"][-1] == pytest.approx(0.5, rel=1e-3)
    assert again["centre_history"].equals(first["centre_history"])
