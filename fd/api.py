"""One verb for every classical solver."""

import time
from collections.abc import Sequence
from functools import cache

import xarray as xr

from ..data import datasets
from ..models import Bank, BrunnermeierSannikov, Diffusion, InputError, Model, NotConverged
from ..models.catalog import require_model
from ..models.errors import require_choice, require_positive
from . import bank, bs, declared, uncertainty
from .density import stationary_masses
from .elimination import MAX_DIRECT_NODES
from .generator import Generator
from .grid import MAX_NODES, Grid, parse_shape
from .stopping import solve_stopping

GridOption = str | int | Sequence[int] | None


def check_options(
    model: Model, grid: GridOption = None, scheme: str = "accurate", tolerance: float | None = None
) -> tuple[int, ...] | None:
    """Refuse options that `solve` cannot use, and return the grid's shape."""
    require_model(model)
    require_choice("scheme", scheme, bank.DEFAULT_SHAPES)
    require_positive("tolerance", tolerance)
    if scheme == "paper" and not isinstance(model, Bank):
        raise InputError("The paper's scheme is for the bank model only. Leave the scheme out.")
    if grid is None:
        return None
    if isinstance(model, BrunnermeierSannikov):
        raise InputError("bs is solved by shooting, which has no grid. Set the tolerance instead.")
    if isinstance(model, Bank):
        return parse_shape(grid, 2, MAX_NODES)
    return parse_shape(grid, len(model.states), MAX_DIRECT_NODES)


@cache
def _load_kernels(by_shooting: bool, by_elimination: bool) -> None:
    """Compile the kernels, or read them from disk, so that `seconds` is the solve alone."""
    if by_shooting:
        bs.Shooter(BrunnermeierSannikov(), 1e-8).hit().dataset()
        return
    bank.paper_equilibrium(Bank(), (20, 20))
    if by_elimination:
        walk = Generator.build(Grid.uniform([(0, 1)] * 2, (9, 9)), (0.0, 0.0), (1.0, 1.0))
        solve_stopping(walk, 1.0, 1.0)
        stationary_masses(walk)


def solve(
    model: Model,
    *,
    grid: GridOption = None,
    scheme: str = "accurate",
    tolerance: float | None = None,
) -> xr.Dataset:
    """Solve a model classically. Every scalar and field of the result states its own error.

    `grid` gives the nodes along each state, as "400x400" or (400, 400). `tolerance` refines until
    every scalar's relative uncertainty is below it. Raises `NoEquilibrium`, or `NotConverged`,
    whose `result` is the best solution if only the tolerance was missed.
    """
    dataset = _solve(model, check_options(model, grid, scheme, tolerance), scheme, tolerance, None)
    datasets.emit_warnings(dataset)
    return dataset


def refine(model: Model, until: uncertainty.Enough) -> xr.Dataset:
    """The default solution, refined until `until(solution)` holds or the grid reaches its limit."""
    return _solve(model, check_options(model), "accurate", None, until)


def _solve(
    model: Model,
    shape: tuple[int, ...] | None,
    scheme: str,
    tolerance: float | None,
    until: uncertainty.Enough | None,
) -> xr.Dataset:
    two_states = isinstance(model, Diffusion) and len(model.states) == 2
    _load_kernels(isinstance(model, BrunnermeierSannikov), two_states)
    began = time.perf_counter()
    if isinstance(model, Bank):
        dataset = bank.solve(model, shape, scheme, tolerance, until)
    elif isinstance(model, BrunnermeierSannikov):
        dataset = bs.solve(model, tolerance)
    else:
        dataset = declared.solve(model, shape, tolerance, until)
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


def scalars(model: Bank | BrunnermeierSannikov, rough: bool = False) -> dict[str, float]:
    """The scalars alone, without fields or error estimates: what an estimation needs."""
    if isinstance(model, Bank):
        shape = bank.scaled_shape(bank.DEFAULT_SHAPES["accurate"], 1 / 4 if rough else 1)
        return bank.extrapolated_scalars(
            *bank.ladder(model, [bank.scaled_shape(shape, 1 / 2), shape])
        )
    return bs.Shooter(model, 1e-8 if rough else 1e-11).hit().scalars()
