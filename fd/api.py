"""One verb for every classical solver."""

import time
from collections.abc import Mapping
from typing import Any

import xarray as xr

from ..data import datasets, regimes_only
from ..models import InputError, Model, NotConverged, idle_state
from ..models.contract import Answer, require_grid, require_model
from ..models.errors import require_choice, require_count, require_positive, require_seed
from ..problem import lowering
from . import bank, bs, high_order, marching, master, monotone
from .core import batches, uncertainty
from .core.kernels import interruptible
from .core.solver import GridOption, Request, Resolution, Shape, Solver

SOLVERS = {
    "bank": bank.SOLVER,
    "bs": bs.SOLVER,
    "diffusion": monotone.SOLVER,
    "equilibrium": monotone.SOLVER,
    "fluctuations": master.SOLVER,
    "system": high_order.SOLVER,
    "transition": marching.SOLVER,
}
"""By the kind of model."""


def _solver_of(model: Model) -> Solver:
    require_model(model)
    require_choice("kind of model", model.kind, SOLVERS)
    require_grid(model, "The classical solver")
    model.require_solvable()
    return SOLVERS[model.kind]


def check_options(
    model: Model,
    grid: GridOption = None,
    scheme: str = "accurate",
    tolerance: float | None = None,
    order: int | None = None,
) -> Shape | None:
    """Refuse options that `solve` cannot use, and return the grid's shape.

    Args:
        model: The model that is to be solved.
        grid: As for `solve`.
        scheme: As for `solve`.
        tolerance: As for `solve`.
        order: As for `solve`.

    Returns:
        The number of nodes along each state, if a grid was given.

    Example:
        >>> fd.check_options(models.Bank(), grid="400x200")
        (400, 200)
    """
    solver = _solver_of(model)
    require_choice("scheme", scheme, (name for each in SOLVERS.values() for name in each.schemes))
    require_positive("tolerance", tolerance)
    if order not in solver.orders:
        raise InputError(
            f"The order is 1, or is left out for the global solution; got {order!r}."
            if 1 in solver.orders
            else "An order is for an economy with aggregate risk. Leave the order out."
        )
    if scheme not in solver.schemes:
        kinds = " and ".join(kind for kind, each in SOLVERS.items() if scheme in each.schemes)
        raise InputError(
            f"The scheme {scheme} is for the {kinds} model only. Leave the scheme out."
        )
    if grid is not None and idle_state.is_needed(model):
        raise InputError("This model has only regimes, and so no grid. Leave the grid out.")
    return None if grid is None else solver.shape(model, grid)


def solve(
    model: Model,
    *,
    grid: GridOption = None,
    scheme: str = "accurate",
    tolerance: float | None = None,
    order: int | None = None,
) -> xr.Dataset:
    """Solve a model classically. Every scalar and field of the result states its own error.

    `grid` gives the nodes along each state, as "400x400" or (400, 400). `tolerance` refines until
    every scalar's relative uncertainty is below it. Raises `NoEquilibrium`, or `NotConverged`,
    whose `result` is the best solution if only the tolerance was missed. `Fluctuations` is
    solved globally, or with `order=1` to first order in the aggregate shocks.

    Args:
        model: The model, with the parameters at which it is to be solved.
        grid: The number of nodes along each state. By default the solver refines its own grid.
        scheme: "accurate", or for `bank` also "paper", which is the authors' own.
        tolerance: The largest relative error that any scalar may state.
        order: For `Fluctuations` only.

    Returns:
        A dataset with the fields on their nodes, and the scalars. A scalar has the attribute
        `uncertainty`, and a field `relative_uncertainty`.

    Example:
        >>> solution = fd.solve(models.by_name("leland"))
        >>> round(float(solution["exit_threshold"]), 5)
        0.5324
        >>> solution["exit_threshold"].uncertainty < 1e-6
        True
    """
    shape = check_options(model, grid, scheme, tolerance, order)
    dataset = _solve(model, Request(shape, scheme, tolerance, order=order))
    datasets.emit_warnings(dataset)
    return dataset


@interruptible()
def load_kernels(model: Model) -> None:
    """Compile, or load from the cache, what solving this model needs. `solve` does it unasked.

    Args:
        model: The model that is to be solved.

    Returns:
        Nothing. Call it before you time a solve.

    Example:
        >>> fd.load_kernels(models.by_name("leland"))
    """
    _solver_of(model).load_kernels(idle_state.added_to(model))


def refine(model: Model, until: uncertainty.Enough) -> xr.Dataset:
    """The default solution, refined until `until(solution)` holds or the grid reaches its limit.

    Args:
        model: The model, with the parameters at which it is to be solved.
        until: A function of a solution, which is true once that is accurate enough.

    Returns:
        The first solution for which it holds, or else that of the finest grid.

    Example:
        >>> def is_fine(solution):
        ...     return solution["v"].relative_uncertainty < 1e-7
        >>> is_fine(fd.refine(models.by_name("leland"), is_fine))
        True
    """
    check_options(model)
    return _solve(model, Request(until=until))


@interruptible()
def _solve(model: Model, request: Request) -> xr.Dataset:
    solver, tolerance = _solver_of(model), request.tolerance
    if idle_state.is_needed(model):
        if until := request.until:
            request = request._replace(
                until=lambda x: until(regimes_only.without_the_state(x, model))
            )
        return regimes_only.solved(model, lambda x: _solve(x, request))
    lowering.forget()
    solver.load_kernels(model)
    began = time.perf_counter()
    dataset = solver.solve(model, request)
    datasets.warn_in(dataset, uncertainty.weakness(dataset, tolerance))
    name, reached = uncertainty.worst(dataset)
    met = tolerance is None or reached <= tolerance
    reason = "converged" if met else "refinement_limit"
    datasets.record(
        dataset, method="fd", converged=met, stop_reason=reason, seconds=time.perf_counter() - began
    )
    if not met:
        raise NotConverged(
            f"Refinement reached its limit with a relative uncertainty of {reached:.2g} in {name}, "
            f"above the tolerance {tolerance:g}. Ask for {1.1 * reached:.2g} or more.",
            dataset,
        )
    return dataset


@interruptible()
def scalars(
    model: Model, rough: bool = False, near: Mapping[str, float] | None = None
) -> dict[str, float]:
    """The scalars alone, without fields or error estimates: what an estimation needs.

    A `rough` search for prices starts from those in `near`, such as the scalars of a model nearby.

    Args:
        model: The model, with the parameters at which it is to be solved.
        rough: Whether a coarse and quick solve will do.
        near: The scalars of a similar model.

    Returns:
        Each price, threshold and moment, by name.

    Example:
        >>> round(fd.scalars(models.by_name("huggett"))["r"], 4)
        0.0361
    """
    lowering.forget()
    solver, model = _solver_of(model), idle_state.added_to(model)
    if rough and near and solver.scalars_near:
        found = solver.scalars_near(model, near)
    else:
        found = solver.scalars(model, rough)
    return {name: x for name, x in found.items() if idle_state.IDLE not in name}


def options_of_scalars(model: Model) -> dict[str, Any]:
    """With these, `solve` gives the solution whose scalars `scalars` gives."""
    return {"order": 1} if 1 in _solver_of(model).orders else {}


def resolution(model: Model) -> Resolution:
    """How finely `scalars` can tell one set of parameters from another.

    Args:
        model: The model that is to be estimated.

    Returns:
        Relative sizes: the `step` for differences in the parameters, the errors of the moments by
        the `classical` solver and by a `network`, and the least `elasticity` that can be told from
        zero.

    Example:
        >>> fd.resolution(models.by_name("leland")).classical
        1e-05
    """
    return _solver_of(model).resolution(idle_state.added_to(model))


@interruptible()
def simulate(
    solution: xr.Dataset,
    *,
    seed: int = 0,
    paths: int | None = None,
    time_step: float | None = None,
    model: Model | None = None,
) -> xr.Dataset:
    """The moments of a simulation under a solution's policies and prices.

    Each moment has the attributes `standard_error` (jackknife over batches) and `time_step_bias`,
    which is half its move when the time step is made four times longer. `model` is needed for a
    solution of your own model that was read from a file.

    Args:
        solution: A result of `fd.solve` or `pinn.solve`.
        seed: Of the random numbers.
        paths: Their number. The default depends on the model.
        time_step: Its length. The default depends on the model.
        model: Needed only for a solution of your own model that was read from a file.

    Returns:
        A dataset with a variable for each simulated moment.

    Example:
        >>> solution = fd.solve(models.by_name("leland"))
        >>> mean = fd.simulate(solution, paths=500)["mean_x"]
        >>> bool(abs(mean - solution["mean_x"]) < 4 * mean.standard_error)
        True
    """
    lowering.forget()
    model = datasets.model_behind(solution, model, "A simulation")
    idle_state.refuse_if_needed(model, "A simulation")
    if "missing_density" in solution.attrs:
        raise InputError(solution.attrs["missing_density"])
    require_seed(seed)
    require_positive("time_step", time_step)
    simulator = _solver_of(model).simulator(model, solution, time_step)
    paths = simulator.paths if paths is None else paths
    require_count("paths", paths, batches.BATCHES, 10**7)
    found = batches.estimates(simulator, paths, seed)
    dataset = datasets.assemble(model, Answer({}, {}, {k: x.value for k, x in found.items()}))
    for name, (_, error, bias) in found.items():
        dataset[name].attrs.update(standard_error=error, time_step_bias=bias)
    settings = {"seed": seed, "paths": paths, "time_step": simulator.time_step}
    return datasets.record(dataset, method="simulation", settings=settings)
