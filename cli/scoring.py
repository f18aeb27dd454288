"""The command that scores methods on the families with known answers."""

import re
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from . import options, printing
from .options import AsJson, Scheduler, Workers


def _seeds(text: str) -> range | list[int]:
    from ..models import InputError

    if ends := re.fullmatch(r"(\d{1,18}):(\d{1,18})", text):
        if seeds := range(int(ends[1]), int(ends[2])):
            return seeds
    elif re.fullmatch(r"\d{1,18}(,\d{1,18})*", text):
        return [int(seed) for seed in text.split(",")]
    raise InputError(
        f"--seeds takes FROM:TO, as in 0:5 for the seeds 0 to 4, or a list as in 3,7; not '{text}'."
    )


def _list(names: tuple[str, ...], as_json: bool) -> None:
    from ..compare import Table
    from ..suite import catalog

    chosen = map(catalog.family_named, names or catalog.families())
    about = {x.name: {"kind": x.kind, "states": x.states, "known_by": x.known_by} for x in chosen}
    width = max(len(str(x["known_by"])) for x in about.values())
    rows = [
        [name, f"{x['kind']}", f"{x['states']}", f"{x['known_by']}".ljust(width)]
        for name, x in about.items()
    ]
    header = ["family", "kind", "states", "how its answer is known".ljust(width)]
    printing.show(as_json, {"families": about}, [Table("families", "", header, rows).text()])


def suite(
    *families: Annotated[str, Parameter(help="Names from --list; all of them by default.")],
    method: Annotated[
        list[str] | None,
        Parameter(help="fd, pinn, or FILE.py:NAME for a function of a model; may be repeated."),
    ] = None,
    seeds: Annotated[
        str | None, Parameter(help="FROM:TO, without TO, or a list with commas; 0:5 by default.")
    ] = None,
    quick: Annotated[
        bool, Parameter(help="One seed, and unless you name any, a few small families.")
    ] = False,
    spellings: Annotated[
        bool, Parameter(help="Also score each draw written in another way.")
    ] = False,
    tolerance: Annotated[
        float, Parameter(help="The largest true relative error that is ok.")
    ] = 1e-3,
    only: Annotated[
        list[str] | None, Parameter(help="Grade only these quantities, as in v,mean_x.")
    ] = None,
    time_limit: Annotated[
        float | None, Parameter(help="Stop a case after this many seconds; it counts as crashed.")
    ] = None,
    output: Annotated[
        Path | None,
        options.output("Write the scores and a page to this folder, and resume from it."),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    list_them: Annotated[
        bool, Parameter(name="--list", help="Name the families, and score nothing.")
    ] = False,
    as_json: AsJson = False,
) -> int:
    """Score any method on random draws from families of models with known answers."""
    from ..data import datasets
    from ..models import InputError
    from ..suite import QUICK, score, scoring, summaries

    if list_them:
        _list(families, as_json)
        return 0
    if not method:
        raise InputError("Give --method fd, pinn or FILE.py:NAME, or --list for the families.")
    scores = score(
        method if len(method) > 1 else method[0],
        families or (QUICK if quick else None),
        _seeds(seeds) if seeds is not None else [0] if quick else scoring.SEEDS,
        tolerance=tolerance,
        spellings=spellings,
        quantities=[name for text in only or [] for name in text.split(",")],
        time_limit=time_limit,
        folder=output,
        workers=workers,
        scheduler=scheduler,
        on_case=printing.counter("cases"),
    )
    printing.warn(datasets.recorded(scores, "warnings"))
    if output:
        printing.note(f"Wrote scores.nc, scores.csv and report.html in {output}")
    of_families, of_methods = summaries.tables(scores)
    blocks = [of_families.text(), "\n".join(summaries.failures(scores)), of_methods.text()]
    printing.show(as_json, summaries.summary(scores), blocks)
    return 0
