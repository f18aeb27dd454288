"""What the benchmarks share: fine references, quiet solves, and where results go."""

import json
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from dask.system import cpu_count
from threadpoolctl import threadpool_limits

from macropinn import compare, fd, models

OUT = Path("out/benchmarks")


def best_effort(solve, *arguments, **options):
    """A solver's result, also when it is marked as not converged."""
    try:
        return solve(*arguments, **options)
    except models.NotConverged as error:
        if error.result is None:
            raise
        return error.result


def fine_reference(model):
    return fd.solve(model, grid="3200x400") if isinstance(model, models.Bank) else fd.solve(model)


def timed(function, *arguments, repeats=1, **options):
    """The result, and the least wall time of the repeats."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function(*arguments, **options)
        seconds.append(time.perf_counter() - began)
    return result, min(seconds)


def peak_bytes():
    """This process's peak memory. On Linux, getrusage would count its parent's too."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _one_core(function, job):
    warnings.simplefilter("ignore", models.MacropinnWarning)
    with threadpool_limits(1):
        return function(job)


def one_core_each(function, jobs):
    """Each job in a new process on one core, as many at once as there are cores."""
    with ProcessPoolExecutor(cpu_count(), get_context("spawn"), max_tasks_per_child=1) as pool:
        for result in pool.map(_one_core, [function] * len(jobs), jobs):
            print(json.dumps(result), file=sys.stderr, flush=True)
            yield result


def publish(name, header, rows, raw=None):
    """Print a table, and keep it as Markdown, with any raw figures as JSON beside it."""
    cells = [
        [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows
    ]
    table = compare.Table(name, name.replace("_", " "), header, cells)
    print(table.text(), end="\n\n", flush=True)
    OUT.mkdir(parents=True, exist_ok=True)
    (OUT / f"{name}.md").write_text(table.markdown(), encoding="utf-8")
    if raw is not None:
        (OUT / f"{name}.json").write_text(json.dumps(raw))


def choose(parts):
    """Run the parts named on the command line, or all of them."""
    warnings.simplefilter("ignore", models.MacropinnWarning)
    by_name = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - by_name.keys():
        sys.exit(f"Unknown part {unknown.pop()}. The parts are: {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        by_name[name]()


def describe(changes):
    return ", ".join(f"{name} = {value:g}" for name, value in changes.items()) or "defaults"
