"""Error and time beside finhjb, which gets an environment of its own."""

import json
import os
import subprocess
import sys
import venv
from pathlib import Path

import numpy as np
from common import best_effort, choose, one_core_each, publish, timed

from macropinn import compare, fd, models, pinn

ENVIRONMENT, PACKAGE = Path("out/peers"), "finhjb==0.1.6"
NODES = 4000
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
}


def _install():
    if not (ENVIRONMENT / "installed").exists():
        venv.create(ENVIRONMENT, with_pip=True)
        subprocess.run([ENVIRONMENT / "bin/pip", "install", "--quiet", PACKAGE], check=True)
        (ENVIRONMENT / "installed").touch()


def _finhjb(model, method):
    job = json.dumps({"parameters": model.to_dict(), "nodes": NODES, "method": method})
    command = [ENVIRONMENT / "bin/python", Path(__file__).with_name("peer_finhjb.py"), job]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | ONE_THREAD)
    if done.returncode:
        sys.exit(done.stderr[-3000:])
    found = json.loads(done.stdout.splitlines()[-1])[-1]
    seconds = found.pop("seconds")
    return {name: np.array(x) for name, x in found.items()}, seconds


def _row(entrant):
    """The error is the largest of the unknown functions and numbers."""
    model, ours = models.by_name("cash_liquidation"), {"fd.solve": fd, "pinn.solve": pinn}
    if entrant in ours:
        found, seconds = timed(ours[entrant].solve, model, repeats=2)
    else:
        found, seconds = _finhjb(model, entrant.removeprefix("finhjb, "))
    errors = compare.errors(found, best_effort(fd.solve, model, tolerance=1e-9), model=model)
    return [entrant, f"{max(errors[x] for x in (*model.unknowns, *model.scalars)):.0e}", seconds]


def finhjb():
    _install()
    entrants = ["finhjb, bisection", "finhjb, hybr", "pinn.solve", "fd.solve"]
    publish("peers", ["method", "error", "seconds"], list(one_core_each(_row, entrants)))


if __name__ == "__main__":
    choose([finhjb])
