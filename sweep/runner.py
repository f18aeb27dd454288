"""Solving a family of cases, and picking up where a killed sweep stopped."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import xarray as xr

from .. import fd
from ..data import files
from ..models import InputError, MacropinnWarning, Model, NoEquilibrium, NotConverged
from ..models.contract import require_free_names, require_parameters
from ..models.errors import require_choice, require_count
from ..problem import fingerprint, lowering
from . import cluster
from .cases import MAX_CASES
from .store import INDEX_NAMES, Outcome, Store, outcome_of

METHODS = ("fd", "pinn")


def solver(method: str, model: Any, options: Mapping[str, Any]) -> Callable[..., xr.Dataset]:
    """`fd.solve` or `pinn.solve` with these options, which are checked now."""
    require_choice("method", method, METHODS)
    family: Any = fd
    if method == "pinn":
        from .. import pinn as family
    try:
        family.check_options(model, **options)
    except TypeError as error:
        raise InputError(f"The method {method} has no option {str(error).split()[-1]}.") from None
    return partial(family.solve, **options)


def _solve_case(
    solve: Callable[..., xr.Dataset], model: Model, case: Mapping[str, float]
) -> tuple[Outcome, bytes | None]:
    """Runs on a worker, which sends the file back, so it needs no disk of the client's."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MacropinnWarning)
            dataset = solve(model.replace(**case))
    except NoEquilibrium as error:
        return {"status": "no_equilibrium", "reason": str(error)}, None
    except NotConverged as error:
        if error.result is None:
            return {"status": "not_converged", "reason": str(error)}, None
        dataset = error.result
    return outcome_of(dataset), files.to_bytes(dataset)


def run(
    model: Model,
    cases: Sequence[Mapping[str, float]],
    folder: files.PathLike,
    *,
    method: str = "fd",
    workers: int | None = None,
    scheduler: str | None = None,
    on_case: Callable[[int, int], None] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Solve `model` with each case's parameters in place, and return the index.

    `options` go to the solver. `on_case(finished, total)` reports progress. Run again on the same
    folder, only what is missing is solved; that includes cases whose worker crashed ("failed").

    Args:
        model: It gives the parameters that the cases leave out.
        cases: A dict of parameters for each, as from `grid`, `sobol` or `table`.
        folder: Where each solution and the index are written.
        method: "fd" or "pinn".
        workers: The number of local processes, one for each core by default.
        scheduler: The address of a running Dask scheduler, to use in their place.
        on_case: Is called with the numbers of finished cases and of all cases.
        **options: Any for the solver.

    Returns:
        The index: a dataset along `case`, with the parameters, the scalars and each `status`.

    Example:
        >>> cases = sweep.grid({"coupon": [0.05, 0.06]})
        >>> index = sweep.run(models.by_name("leland"), cases, "family", workers=1)
        >>> index["exit_threshold"].values.round(3)
        array([0.444, 0.532])
    """
    require_parameters(model, "A sweep")
    require_free_names(model, INDEX_NAMES, "A sweep's index")
    require_count("the number of cases", len(cases), 1, MAX_CASES)
    cluster.check_options(workers, scheduler)
    if "checkpoint" in options:
        raise InputError(
            "A checkpoint holds one training. A sweep resumes from its folder instead."
        )
    solve, store, plain = solver(method, model, options), Store(folder), []
    for number, case in enumerate(cases):
        try:
            plain.append(
                {name: x for name, x in model.replace(**case).to_dict().items() if name in case}
            )
        except InputError as error:
            raise InputError(f"Case {number}: {error}") from None
    lowering.forget()
    # A term that vanishes in one case may not in another.
    first_and_last = [model.replace(**plain[k]) for k in (0, -1)]
    functions = [x.fingerprint() for x in first_and_last]
    store.claim(
        {
            "model": model.name,
            "parameters": model.to_dict(),
            "cases": plain,
            "method": method,
            "options": options,
        }
        | ({"functions": functions} if any(functions) else {}),
        list(map(fingerprint.digests_of, first_and_last)),
    )
    outcomes = {number: found for number in range(len(plain)) if (found := store.get(number))}
    missing = [number for number in range(len(plain)) if number not in outcomes]
    if missing:
        with cluster.connect(workers, scheduler, len(missing)) as client:
            todo = ((number, plain[number]) for number in missing)
            for number, result in cluster.run(client, partial(_solve_case, solve, model), todo):
                if isinstance(result, Exception):
                    outcomes[number] = {
                        "status": "failed",
                        "reason": f"{type(result).__name__}: {result}",
                    }
                else:
                    store.put(number, *result)
                    outcomes[number] = result[0]
                if on_case:
                    on_case(len(outcomes), len(plain))
    return store.write_index(
        model, plain, [outcomes[number] for number in range(len(plain))], method
    )
