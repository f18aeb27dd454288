import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

from macropinn import data, fd, sweep
from macropinn.models import BrunnermeierSannikov, InputError

BS = BrunnermeierSannikov()


def test_a_sweep_records_failures_resumes_and_guards_its_folder(run, tmp_path):
    line = "sweep bs --vary a=0.08:0.16:3 --vary sigma=0.02,0.05 -o family --workers 2 --json"
    environment = dict(os.environ)
    assert run(line).json["status"] == {"converged": 4, "no_equilibrium": 2}
    assert dict(os.environ) == environment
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


def dask_process(role, *arguments, before):
    code = f"import sys; {before}; from distributed.cli.dask_{role} import main; main()"
    local = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--host", "127.0.0.1"]
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments), *local], stderr=subprocess.DEVNULL
    )


@pytest.mark.slow
def test_a_bare_scheduler_no_workers_and_a_worker_of_another_version(tmp_path, caplog):
    card, without = tmp_path / "scheduler.json", "sys.modules['macropinn'] = None"
    started = [dask_process("scheduler", "--port", 0, "--scheduler-file", card, before=without)]

    def join_once_missed(before):
        for _ in range(600):
            if "no workers" in caplog.text:
                return started.append(dask_process("worker", address, "--no-nanny", before=before))
            time.sleep(0.1)

    try:
        with Client(scheduler_file=card, set_as_default=False) as client:
            address = client.scheduler.address
        other = "import macropinn; macropinn.__version__ = '0.0.9'"
        threading.Thread(target=join_once_missed, args=[other]).start()
        # It joins after the start, and then is there at the start.
        for _ in range(2):
            with pytest.raises(InputError, match=r"has macropinn 0\.0\.9"):
                sweep.run(BS, [{"a": 0.1}], tmp_path / "family", scheduler=address)
        started.pop().kill()
        caplog.clear()
        threading.Thread(target=join_once_missed, args=["pass"]).start()
        time.sleep(0.5)
        index = sweep.run(BS, [{"a": 0.1}], tmp_path / "family", scheduler=address)
        assert index["status"].item() == "converged"
    finally:
        for process in started:
            process.kill()


@pytest.mark.slow
def test_ctrl_c_ends_with_one_line_and_keeps_the_finished_cases(tmp_path):
    line = "sweep bs --vary sigma=0.02:0.1:2000 -o family --workers 2"
    process = subprocess.Popen(
        [sys.executable, "-c", "from macropinn.cli import main; main()", *line.split()],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert "cases finished" in process.stderr.readline()
    # A terminal sends it to the workers too.
    os.killpg(process.pid, signal.SIGINT)
    said = [x for x in process.communicate(timeout=60)[1].splitlines() if "cases fin" not in x]
    assert process.returncode == 130 and len(said) == 1 and "Interrupted" in said[0], said
    assert [data.load(x).converged for x in tmp_path.glob("family/case_*")].count(1) > 0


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
