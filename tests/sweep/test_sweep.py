import subprocess
import sys

import numpy as np
import pytest
from distributed import Client, LocalCluster

from macropinn import data, fd, sweep
from macropinn.models import BrunnermeierSannikov

BS = BrunnermeierSannikov()


def test_a_sweep_records_failures_resumes_and_guards_its_folder(run, tmp_path):
    line = "sweep bs --vary a=0.08:0.16:3 --vary sigma=0.02,0.05 -o family --workers 2 --json"
    assert run(line).json["status"] == {"converged": 4, "no_equilibrium": 2}
    folder = tmp_path / "family"
    (folder / "case_00001.nc").unlink()
    (folder / "case_00002.nc").write_bytes(b"cut short")
    untouched = {path: path.stat().st_mtime_ns for path in folder.glob("case_0000[0345].*")}
    assert run(line).json["status"] == {"converged": 4, "no_equilibrium": 2}
    assert (
        untouched == {path: path.stat().st_mtime_ns for path in untouched} and len(untouched) == 4
    )
    refused = run(line.replace("0.05", "0.06"))
    assert refused.status == 2 and "different sweep" in refused.err

    family, direct = sweep.open_family(folder), fd.solve(BS.replace(a=0.08, sigma=0.05))
    assert family["q"].chunks and "no finite value" in family["reason"].to_numpy()[5]
    assert family["eta_star"][1] == direct["eta_star"] and family["q"][5].isnull().all()
    np.testing.assert_allclose(family["q"][1], direct["q"].interp(eta=family["eta"]))


def test_a_cluster_elsewhere_survives_a_killed_worker(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    cases = sweep.sobol({"sigma": (0.02, 0.1)}, 16)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            *["--nthreads", "1", "--no-nanny", "--no-dashboard", "--host", "127.0.0.1"],
        ]
        workers = [
            subprocess.Popen(command, cwd=tmp_path / "elsewhere", stderr=subprocess.DEVNULL)
            for _ in range(2)
        ]
        try:
            with Client(cluster, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=120)
            monkeypatch.chdir(tmp_path)
            index = sweep.run(
                BS,
                cases,
                "family",
                scheduler=cluster.scheduler_address,
                on_case=lambda done, _: done == 3 and workers[0].kill(),
            )
            assert workers[0].poll() is not None
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert (index["status"] == "converged").all() and not (tmp_path / "elsewhere/family").exists()
    assert [
        data.model_of(data.load(f"family/{name}")).sigma for name in index["file"].to_numpy()
    ] == [case["sigma"] for case in cases]


@pytest.mark.slow
def test_a_script_without_a_main_guard_can_sweep_by_pinn(tmp_path):
    (tmp_path / "script.py").write_text(
        "from macropinn import models, sweep\n"
        "sweep.run(models.BrunnermeierSannikov(), [{'sigma': 0.03}], 'family', "
        "method='pinn', steps=5)\n"
    )
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True, timeout=200)
    assert data.load(tmp_path / "family/index.nc")["status"].to_numpy().tolist() == [
        "not_converged"
    ]


@pytest.mark.parametrize(
    "options",
    [
        "",
        "--vary a=0.1:0.2",
        "--vary a=0.01:0.1:3",
        "--vary a=0.1:0.11:999 --vary rho=0.1:0.2:999",
        "--vary a=0.1 --workers 0",
    ],
)
def test_bad_sweeps_are_refused_before_anything_is_written(run, tmp_path, options):
    assert run(f"sweep bs -o family {options}").status == 2 and not (tmp_path / "family").exists()
