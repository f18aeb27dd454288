"""The command simulate."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from . import options, printing
from .options import AsJson, Classical, Method, ModelName, Parameters, Seed, Training
from .solving import best_effort, headline

if TYPE_CHECKING:
    from ..models import Model

LENGTH, STEPS = 50.0, 50
"""By default: the last date of a steady state's panel, and the steps up to a last date."""


def _times(model: "Model", until: float | None, step: float | None) -> list[float]:
    from ..models.contract import TIME
    from ..models.errors import require_count, require_positive

    require_positive("--until", until)
    require_positive("--step", step)
    until = until or (model.outline.box[TIME][1] if model.outline.has_time else LENGTH)
    step = step or until / STEPS
    require_count("--until over --step", count := int(until / step * (1 + 1e-12)), 1, 10**6)
    return [min(float(f"{k * step:.12g}"), until) for k in range(count + 1)]


def _start(texts: list[str] | None) -> dict[str, float] | None:
    pairs = (part.partition("=") for part in options.parts(texts))
    return {name.strip(): options.number(x, f"--start {name}") for name, _, x in pairs} or None


def simulate(
    model: ModelName,
    /,
    *,
    output: Annotated[Path, options.output("Write the panel to this .csv or .nc file.")],
    count: Annotated[int, Parameter(help="Agents.")] = 1000,
    until: Annotated[
        float | None, Parameter(help="The last date: 50, or the model's horizon, by default.")
    ] = None,
    step: Annotated[
        float | None, Parameter(help="Between two dates; a fiftieth of the last by default.")
    ] = None,
    start: Annotated[
        list[str] | None, Parameter(help="STATE=VALUE, for each state. By default, draws from g.")
    ] = None,
    method: Method = "fd",
    seed: Seed = 0,
    as_json: AsJson = False,
    parameters: Parameters | None = None,
    classical: Classical | None = None,
    training: Training | None = None,
) -> int:
    """Solve a model, and write a panel of simulated agents, with a row for each agent and date."""
    from .. import data, dynamics
    from ..data import files
    from ..models import InputError
    from ..models.contract import require_grid
    from ..models.errors import require_count
    from ..sweep.runner import solver

    problem, chosen = (
        (parameters or Parameters()).model(model),
        options.for_method(method, classical, training),
    )
    require_grid(problem, "A panel")
    require_count("--count", count, 1, 10**8)
    if output.suffix.lower() not in (".csv", ".nc"):
        raise InputError(f"Cannot write a panel to '{output.name}': end the name in .csv or .nc.")
    files.require_writable(output)
    times, first = _times(problem, until, step), _start(start)
    compute = solver(
        method, problem, chosen | ({"seed": seed, "progress": True} if method == "pinn" else {})
    )
    result, status = best_effort(lambda: compute(problem))
    panel = dynamics.paths(result, times, count, first, seed)
    with files.atomic(output) as file:
        if output.suffix.lower() == ".csv":
            panel.to_dataframe().to_csv(file, lineterminator="\n")
        else:
            panel.to_netcdf(file, engine="h5netcdf")
    contents = {"file": str(output), "count": count, "times": times, "variables": list(panel)}
    line = f"Wrote {count} agents at {len(times)} dates to {output}: {', '.join(map(str, panel))}"
    printing.show(as_json, data.summary(result) | {"panel": contents}, [headline(result), line])
    return status
