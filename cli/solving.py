"""The commands solve and run. Solvers are imported inside them, so that --help is quick."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from . import options, printing
from .options import (
    AsJson,
    Checkpoint,
    Classical,
    Method,
    ModelName,
    Parameters,
    Seed,
    Simulate,
    Training,
)

if TYPE_CHECKING:
    from xarray import Dataset

    from ..models import Model


def best_effort(compute: Callable[[], "Dataset"]) -> tuple["Dataset", int]:
    """A result and its exit status. One that fell short is kept, and is marked as not converged."""
    from ..data import datasets
    from ..models import NotConverged

    try:
        result, shortfall = compute(), []
    except NotConverged as error:
        if error.result is None:
            raise
        result, shortfall = error.result, [str(error)]
    printing.warn([*datasets.recorded(result, "warnings"), *shortfall])
    return result, 0 if result.attrs["converged"] else printing.NO_SOLUTION


def headline(result: "Dataset") -> str:
    made = result.attrs
    state = "converged" if made["converged"] else f"NOT CONVERGED ({made['stop_reason']})"
    return f"{made['model']} by {made['method']}: {state} in {made['seconds']:.3g} s"


def _density_note(result: "Dataset") -> str:
    """Why there is no density, unless a warning has said so."""
    from ..data import datasets

    reason = result.attrs.get("missing_density", "")
    return "" if reason in datasets.recorded(result, "warnings") else reason


def simulation_of(result: "Dataset", seed: int, model: "Model | None" = None) -> "Dataset | None":
    """None where there is no density, and so nothing to simulate."""
    from .. import fd

    return (
        None if "missing_density" in result.attrs else fd.simulate(result, seed=seed, model=model)
    )


def _solve_over(
    model: "Model", over: list[str], chosen: dict[str, Any], output: Path | None, as_json: bool
) -> int:
    from .. import data, pinn
    from ..compare import Table
    from ..models import InputError

    if "checkpoint" not in chosen:
        raise InputError("--over needs --checkpoint FILE, which is where the surrogate is kept.")
    ranges = {
        name: options.span(x, f"--over {name}")
        for name, x in options.assignments(over, "--over", model).items()
    }
    surrogate = pinn.surrogate(model, ranges, **chosen)
    summary = surrogate.summary()
    printing.warn(summary["warnings"])
    printing.note(f"Wrote {chosen['checkpoint']}")
    if output and summary["errors"]:
        data.save(surrogate.dataset(), output)
        printing.note(f"Wrote {output}")
    state = "converged" if summary["converged"] else "NOT CONVERGED"
    rows = [[name, f"{x:.1e}"] for name, x in summary["errors"].items()]
    title = "Largest stated errors over the ranges"
    blocks = [
        f"{model.name} over {', '.join(ranges)}: {state} in {summary['seconds']:.3g} s, "
        f"with {summary['trainings']} trainings",
        Table("errors", title, ["name", "relative error"], rows).text(),
    ]
    printing.show(as_json, summary, blocks)
    return 0 if summary["converged"] else printing.NO_SOLUTION


def solve(
    model: ModelName,
    /,
    *,
    method: Method = "fd",
    output: Annotated[Path | None, options.output("Write the dataset to this NetCDF file.")] = None,
    over: Annotated[
        list[str] | None,
        Parameter(
            group="PINN", help="NAME=FROM:TO; may be repeated. Train a surrogate over these ranges."
        ),
    ] = None,
    trainings: Annotated[
        int | None, Parameter(group="PINN", help="The most trainings that a surrogate may use.")
    ] = None,
    simulate: Simulate = False,
    seed: Seed = 0,
    as_json: AsJson = False,
    parameters: Parameters | None = None,
    classical: Classical | None = None,
    training: Training | None = None,
    checkpoint: Checkpoint = None,
) -> int:
    """Solve a model by one method."""
    from .. import data
    from ..compare import tables
    from ..data.files import require_distinct, require_writable
    from ..models import InputError
    from ..sweep.runner import solver

    problem = (parameters or Parameters()).model(model)
    chosen = options.for_method(
        method, classical, training, checkpoint=checkpoint, over=over, trainings=trainings
    )
    chosen |= {"seed": seed, "progress": True} if method == "pinn" else {}
    if output:
        require_distinct(require_writable(output), checkpoint)
    if over and simulate or trainings and not over:
        raise InputError("--trainings goes with --over, and --simulate does not.")
    if over:
        return _solve_over(problem, chosen.pop("over"), chosen, output, as_json)
    compute = solver(method, problem, chosen)
    result, status = best_effort(lambda: compute(problem))
    if output:
        data.save(result, output)
        printing.note(f"Wrote {output}")
    simulation = simulation_of(result, seed) if simulate else None
    blocks = [
        headline(result),
        *(table.text() for table in tables.of_solution(result, simulation)),
        _density_note(result),
        printing.untraced(data.summary(result)["untraced"]),
    ]
    printing.show(as_json, data.summary(result) | tables.simulation_summary(simulation), blocks)
    return status


def _run_alone(compute: Callable[[], "Dataset"], folder: Path, as_json: bool) -> int:
    """With more states than a grid holds, the audit stands in for the comparison."""
    from .. import compare, data

    network, status = best_effort(compute)
    data.save(network, folder / "pinn.nc")
    page, summary = folder / "report.html", data.summary(network)
    compare.report_alone(network, page, folder=folder, command=printing.command_line())
    printing.note(f"Wrote the dataset, tables, figures and {page}")
    contents = {
        "converged": not status,
        "reference": None,
        "pinn": summary,
        "audit": summary["audit"],
    }
    blocks = [headline(network), compare.reports.own_verdict(network).text]
    blocks += [table.text() for table in compare.tables.of_solution(network)]
    printing.show(as_json, contents | {"candidates": []}, blocks)
    return status


def run(
    model: ModelName,
    /,
    *,
    output: Annotated[
        Path | None,
        options.output(
            "Folder for datasets, tables, figures and the report; out/MODEL by default."
        ),
    ] = None,
    simulate: Simulate = False,
    seed: Seed = 0,
    as_json: AsJson = False,
    parameters: Parameters | None = None,
    classical: Classical | None = None,
    training: Training | None = None,
    checkpoint: Checkpoint = None,
) -> int:
    """Solve a model both ways, and compare the two.

    Unless you set its grid, scheme or tolerance, the reference is refined until it can measure the
    PINN's errors, or has over two million nodes. Above three states no grid fits, and the
    PINN's audit is reported in place of a comparison.
    """
    from .. import compare, data
    from ..compare import resolution, tables
    from ..compare.measures import distance_to_published
    from ..data.files import require_writable
    from ..models.contract import require_grid
    from ..sweep.runner import solver

    problem = (parameters or Parameters()).model(model)
    folder = output or Path("out", model.rpartition(":")[2])
    for flag in [*options.given(classical), *["simulate"] * simulate]:
        require_grid(problem, f"--{flag}")
    by_network = solver(
        "pinn", problem, options.given(training, checkpoint=checkpoint, seed=seed, progress=True)
    )
    for name in ("reference.nc", "pinn.nc", "report.html"):
        require_writable(folder / name)
    if problem.outline.is_scattered:
        return _run_alone(lambda: by_network(problem), folder, as_json)
    classically = solver("fd", problem, options.given(classical))
    reference, reference_status = best_effort(lambda: classically(problem))
    data.save(reference, folder / "reference.nc")
    printing.note(headline(reference))
    network, status = best_effort(lambda: by_network(problem))
    data.save(network, folder / "pinn.nc")
    if not options.given(classical) and resolution.calls_for_more(network, reference):
        printing.note("Refining the reference, to resolve the PINN's errors")
        reference = resolution.refined(reference, problem, network)
        data.save(reference, folder / "reference.nc")
    graded = compare.compare_all([network], reference)
    notes = [resolution.remark(network, reference), distance_to_published(network)]
    graded[0].notes.extend(remarks := list(filter(None, [*notes, _density_note(reference)])))
    simulation = simulation_of(reference, seed) if simulate else None
    compare.report(
        graded,
        folder / "report.html",
        folder=folder,
        simulation=simulation,
        command=printing.command_line(),
    )
    printing.note(f"Wrote datasets, tables, figures and {folder / 'report.html'}")
    sheets = [*tables.of_comparisons(graded, simulation), tables.of_solution(network)[-1]]
    contents = {
        "converged": not (status or reference_status),
        "reference": data.summary(reference),
        "pinn": data.summary(network),
        "candidates": [graded[0].to_dict()],
        "audit": data.summary(network)["audit"],
    }
    printing.show(
        as_json,
        contents | tables.simulation_summary(simulation),
        [headline(network), *(table.text() for table in sheets), *remarks],
    )
    return status or reference_status
