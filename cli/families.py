"""The commands that solve a model many times: estimate and sweep."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from . import options, printing
from .options import (
    AsJson,
    Checkpoint,
    Classical,
    Method,
    ModelName,
    Parameters,
    Scheduler,
    Seed,
    Training,
    Workers,
)
from .solving import best_effort, headline


def estimate(
    model: ModelName,
    /,
    *,
    free: Annotated[list[str], Parameter(help="The parameters to estimate, as in a,sigma.")],
    targets: Annotated[
        Path, Parameter(help="Target moments in TOML, JSON, CSV or .xlsx, or a solved dataset.")
    ],
    method: Method = "fd",
    surrogate: Annotated[
        Path | None,
        Parameter(help="A checkpoint from `solve --over`, which then gives the moments."),
    ] = None,
    moments: Annotated[list[str] | None, Parameter(help="Use only these of the targets.")] = None,
    start: Annotated[
        list[str] | None,
        Parameter(help="NAME=VALUE; may be repeated. The model's own values by default."),
    ] = None,
    bounds: Annotated[
        list[str] | None, Parameter(help="NAME=FROM:TO, for the estimate and for random starts.")
    ] = None,
    starts: Annotated[int, Parameter(help="Number of trials.")] = 1,
    search: Annotated[
        Literal["random", "bayes"], Parameter(help="How further starts are chosen.")
    ] = "random",
    output: Annotated[
        Path | None,
        options.output(
            "Write the result to this NetCDF file, and with several starts their figure beside it."
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = 0,
    as_json: AsJson = False,
    parameters: Parameters | None = None,
    training: Training | None = None,
    checkpoint: Checkpoint = None,
) -> int:
    """Estimate parameters from target moments."""
    from ..compare import tables
    from ..data import files
    from ..estimate import fit, summary
    from ..models.contract import require_parameters

    require_parameters(problem := (parameters or Parameters()).model(model), "Estimation")
    chosen = options.for_method(method, None, training, checkpoint=checkpoint)
    first = {
        name: options.number(x, f"--start {name}")
        for name, x in options.assignments(start, "--start", problem).items()
    }
    limits = {
        name: options.span(x, f"--bounds {name}")
        for name, x in options.assignments(bounds, "--bounds", problem).items()
    }
    if output:
        files.require_distinct(files.require_writable(output), targets, checkpoint, surrogate)
    chosen |= {"progress": True} if method == "pinn" and not surrogate else {}
    result, status = best_effort(
        lambda: fit(
            problem,
            ",".join(free),
            targets,
            method=method,
            surrogate=surrogate,
            moments=",".join(moments or []),
            start=first or None,
            bounds=limits,
            starts=starts,
            search=search,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            on_trial=printing.counter("trials"),
            **chosen,
        )
    )
    if output:
        files.save(result, output)
        printing.note(f"Wrote {output}")
    if output and starts > 1:
        from ..compare import figures

        files.write(
            picture := output.with_name(f"{output.stem}_trials.png"),
            figures.render(figures.trials(result), "png"),
        )
        printing.note(f"Wrote {picture}")
    contents = summary(result)
    j_test = "J test: {statistic:.4g}, {degrees_of_freedom} degrees of freedom, p = {p_value:.3g}"
    test = contents["j_test"] and j_test.format(**contents["j_test"])
    printing.show(
        as_json,
        contents,
        [headline(result), *(table.text() for table in tables.of_estimate(result)), test],
    )
    return status


def _values(name: str, text: str) -> list[float]:
    """FROM:TO:COUNT, or a list with commas."""
    import numpy as np

    from ..models import InputError
    from ..sweep.cases import MAX_CASES

    where, (ends, _, count) = f"--vary {name}", text.rpartition(":")
    if not ends:
        return [options.number(x, where) for x in text.split(",")]
    if ":" not in ends or not count.strip().isdecimal() or not 1 <= int(count) <= MAX_CASES:
        raise InputError(
            f"{where} takes FROM:TO:COUNT with a count from 1 to {MAX_CASES:,}, as in "
            f"0.28:0.32:5; not '{text}'."
        )
    with np.errstate(invalid="ignore"):
        return [float(f"{x:.15g}") for x in np.linspace(*options.span(ends, where), int(count))]


def sweep(
    model: ModelName,
    /,
    *,
    output: Annotated[Path, options.output("Folder for the cases and index.nc.")],
    vary: Annotated[
        list[str] | None, Parameter(help="NAME=FROM:TO:COUNT or NAME=A,B,C; may be repeated.")
    ] = None,
    sobol: Annotated[
        int | None, Parameter(help="Draw this many cases from the ranges NAME=FROM:TO of --vary.")
    ] = None,
    cases: Annotated[
        Path | None, Parameter(help="A CSV or .xlsx file with a row for each case.")
    ] = None,
    method: Method = "fd",
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = 0,
    as_json: AsJson = False,
    parameters: Parameters | None = None,
    classical: Classical | None = None,
    training: Training | None = None,
) -> int:
    """Solve a family of cases in parallel. Run it again to finish an interrupted sweep."""
    from .. import sweep as sweeps
    from ..compare import Table
    from ..models import InputError
    from ..models.contract import require_parameters

    require_parameters(problem := (parameters or Parameters()).model(model), "A sweep")
    chosen: dict[str, Any] = options.for_method(method, classical, training) | (
        {"seed": seed} if method == "pinn" else {}
    )
    varied = options.assignments(vary, "--vary", problem)
    if bool(varied) == bool(cases) or (cases and sobol is not None):
        raise InputError(
            "Say what to solve, in one way: --vary alpha=0.28:0.32:5, --vary with --sobol N, "
            "or --cases FILE.csv."
        )
    if cases:
        family = sweeps.table(cases, problem)
    elif sobol is not None:
        family = sweeps.sobol(
            {name: options.span(x, f"With --sobol, --vary {name}") for name, x in varied.items()},
            sobol,
            seed,
        )
    else:
        family = sweeps.grid({name: _values(name, text) for name, text in varied.items()})
    index = sweeps.run(
        problem,
        family,
        output,
        method=method,
        workers=workers,
        scheduler=scheduler,
        on_case=printing.counter("cases"),
        **chosen,
    )
    statuses, reasons = index["status"].to_numpy().tolist(), index["reason"].to_numpy()
    printing.warn([f"Case {case}: {reason}" for case, reason in enumerate(reasons) if reason][:10])
    counts = Counter(statuses)
    table = Table(
        "sweep",
        f"Wrote {output / 'index.nc'}",
        ["status", "cases"],
        [[name, str(count)] for name, count in counts.items()],
    )
    printing.show(
        as_json,
        {"cases": len(family), "status": counts, "index": str(output / "index.nc")},
        [table.text()],
    )
    return 0 if counts["converged"] and not counts["failed"] else printing.NO_SOLUTION
