"""Scoring methods on draws from the families."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np
import xarray as xr

from .. import __version__
from ..data import datasets, files
from ..models import InputError
from ..models.errors import require_count, require_positive, require_seed
from ..sweep import cluster
from ..sweep.cases import MAX_CASES
from . import catalog, isolation, methods, results
from .attempts import Task, describe
from .known import Family
from .methods import Given
from .outcomes import TOLERANCE, Outcome, Rules, verdict_on
from .store import Store

SEEDS = range(5)
FORMS = ("plain", "respelled")
LONG_NAMES = {
    "status": "ok, weak, wrong, refused or crashed",
    "error": "largest true relative error among the graded quantities",
    "stated": "relative error that the method states for that quantity",
    "quantity": "the quantity with the largest true error",
    "missing": "graded quantities that the method does not give",
    "reason": "why the status is not ok",
    "seconds": "wall time of the method",
    "cpu_seconds": "processor time of the method",
    "spelling": "how the model was restated",
}


def _run_job(
    parcels: Mapping[str, bytes], time_limit: float | None, job: tuple[str, Task]
) -> Outcome:
    return isolation.run(parcels[job[0]], job[1], time_limit)


def _seeds(seeds: Iterable[int] | int) -> list[int]:
    if isinstance(seeds, range):
        require_count("the number of seeds", len(seeds[: MAX_CASES + 1]), 1, MAX_CASES)
    listed = list(seeds) if isinstance(seeds, Iterable) else [seeds]
    require_count("the number of seeds", len(listed), 1, MAX_CASES)
    for seed in listed:
        require_seed(seed)
    return list(dict.fromkeys(map(int, listed)))


def _families(names: Iterable[str] | str | None) -> list[Family]:
    names = catalog.families() if names is None else [names] if isinstance(names, str) else names
    found = [catalog.family_named(name) for name in dict.fromkeys(names)]
    if not found:
        raise InputError("Give at least one family, or None for all of them.")
    return found


def _never_graded(outcomes: Sequence[Outcome], rules: Rules) -> str | None:
    """Which quantities are known is seen only as the cases run, so a slip is no error before."""
    known = sorted({name for x in outcomes for name in (*x.errors, *x.missing)})
    if known and (unknown := [name for name in rules.quantities if name not in known]):
        return f"No case has the quantity {', '.join(unknown)}. They have {', '.join(known)}."
    return None


def tabulated(
    outcomes: Sequence[Outcome],
    names: Sequence[str],
    families: Sequence[Family],
    seeds: Sequence[int],
    forms: Sequence[str],
    rules: Rules,
) -> xr.Dataset:
    """The scores, from the outcomes in the order of product(names, families, seeds, forms)."""
    rows = []
    for (_, family, *_), x in zip(product(names, families, seeds, forms), outcomes, strict=True):
        measured = {"seconds": x.seconds, "cpu_seconds": x.cpu_seconds, "spelling": x.spelling}
        rows.append(verdict_on(x, family, rules)._asdict() | measured)
    # A dimension called "method" could not be given to xarray's `sel`, which has that argument.
    axes = {"solver": names, "family": [x.name for x in families], "seed": seeds, "form": forms}
    scores = xr.Dataset(coords={name: list(x) for name, x in axes.items()})
    shape = [len(x) for x in axes.values()]
    for name, long_name in LONG_NAMES.items():
        is_text = isinstance(rows[0][name], str)
        column = np.array([row[name] for row in rows], object if is_text else float)
        scores[name] = tuple(axes), column.reshape(shape), {"long_name": long_name}
    for about in ("kind", "states", "known_by", "is_independent", "has_solution"):
        scores.coords[about] = "family", [getattr(x, about) for x in families]
    return datasets.record(
        scores,
        format_version=datasets.FORMAT_VERSION,
        package_version=__version__,
        tolerance=rules.tolerance,
        quantities=" ".join(rules.quantities),
        time_limit=rules.time_limit or np.inf,
    )


def score(
    method: Given | Sequence[Given] | Mapping[str, Given],
    families: Iterable[str] | None = None,
    seeds: Iterable[int] = SEEDS,
    *,
    tolerance: float = TOLERANCE,
    spellings: bool = False,
    quantities: Sequence[str] = (),
    time_limit: float | None = None,
    folder: files.PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    on_case: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Score a method on one draw from each family at each seed.

    Args:
        method: A function from a model to anything that `compare.errors` takes, such as
            `fd.solve`; or "fd", "pinn" or "FILE.py:NAME". A list or a dict of several adds the
            dimension `solver`.
        families: Names from `suite.families()`. All of them by default.
        seeds: One draw for each.
        tolerance: The largest true relative error that is `ok`.
        spellings: Also score each draw in the spelling that its seed picks. This adds the
            dimension `form`.
        quantities: Grade only these, such as ["v"], in each family for which one is known.
        time_limit: Seconds, after which a case is stopped and counts as `crashed`.
        folder: Keeps each finished case, so that the same call goes on where it stopped. It also
            gets the scores, as scores.nc and scores.csv, and the page report.html.
        workers: The number of local processes, one for each core by default.
        scheduler: The address of a running Dask scheduler, to use in their place.
        on_case: Is called with the numbers of finished cases and of all cases.

    Returns:
        A dataset along (`family`, `seed`) with `status`, `error` (the largest true relative error
        among the graded quantities), `stated` (for that quantity), `seconds`, and a `reason`.

    Example:
        >>> suite.score(fd.solve, ["leland"], seeds=[0], workers=1)["status"].item()
        'ok'
    """
    require_positive("tolerance", tolerance)
    require_positive("time_limit", time_limit)
    cluster.check_options(workers, scheduler)
    chosen, drawn, forms = _families(families), _seeds(seeds), FORMS[: 1 + spellings]
    require_count("the number of cases", len(chosen) * len(drawn), 1, MAX_CASES)
    rules = Rules(
        tolerance, [quantities] if isinstance(quantities, str) else quantities, time_limit
    )
    scored, store = methods.resolved(method), None if folder is None else Store(folder)
    tasks = [Task(x.name, seed, form != "plain") for x, seed, form in product(chosen, drawn, forms)]
    jobs, outcomes = list(product(scored, tasks)), dict[int, Outcome]()
    if store:
        for each in scored:
            store.claim(each)
        stored = enumerate(store.get(*job, time_limit) for job in jobs)
        outcomes = {number: outcome for number, outcome in stored if outcome}
    todo = [(k, (x.name, task)) for k, (x, task) in enumerate(jobs) if k not in outcomes]
    if todo:
        work = partial(_run_job, {x.name: x.parcel for x in scored}, time_limit)
        with cluster.connect(workers, scheduler, len(todo)) as client:
            for number, result in cluster.run(client, work, todo):
                # A worker that was lost says nothing about the method, so that is not stored.
                is_lost = isinstance(result, Exception)
                outcomes[number] = Outcome("crashed", describe(result)) if is_lost else result
                if store and not is_lost:
                    store.put(*jobs[number], result)
                if on_case:
                    on_case(len(outcomes), len(jobs))
    in_order = [outcomes[number] for number in range(len(jobs))]
    scores = tabulated(in_order, [x.name for x in scored], chosen, drawn, forms, rules)
    datasets.emit_warnings(datasets.warn_in(scores, _never_graded(in_order, rules)))
    if not isinstance(method, list | tuple | Mapping):
        scores = scores.squeeze("solver")
    if not spellings:
        scores = scores.squeeze("form")
    if store:
        results.write(scores, store.folder)
    return scores
