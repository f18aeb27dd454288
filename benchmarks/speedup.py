"""The default PINNs of an earlier commit and of this one, in turn, each with every core."""

import subprocess
import sys
import tempfile
from pathlib import Path

from common import choose, fine_reference, publish

from macropinn import compare, data, models

BASELINE = "ff0b01f"
ROOT = Path(__file__).parents[1]


def _solved(name, folder):
    """By the package in this folder, or else by the installed one."""
    line = f"-m macropinn solve {name} --method pinn -o {name}.nc".split()
    subprocess.run([sys.executable, *line], cwd=folder, check=True, capture_output=True)
    return data.load(Path(folder) / f"{name}.nc")


def speedup():
    rows = []
    with tempfile.TemporaryDirectory() as before, tempfile.TemporaryDirectory() as now:
        archive = ["git", "-C", ROOT, "archive", "--prefix=macropinn/", BASELINE]
        subprocess.run(["tar", "x"], input=subprocess.check_output(archive), cwd=before, check=True)
        for name in ("bs", "bank"):
            solutions = {BASELINE: _solved(name, before), "this one": _solved(name, now)}
            reference = fine_reference(models.by_name(name))
            for commit, solution in solutions.items():
                errors = compare.errors(solution, reference).fields
                shown = ", ".join(f"{field} {x:.0e}" for field, x in errors.items())
                ratio = solution.seconds / solutions[BASELINE].seconds
                rows.append([name, commit, shown, solution.seconds, f"{ratio:.2f}"])
    publish("speedup", ["model", "commit", "errors", "seconds", "ratio"], rows)


if __name__ == "__main__":
    choose([speedup])
