"""The bank distribution over time, at fixed prices."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from ...data import datasets
from ...models import Bank, InputError
from ...models.contract import Answer
from ...models.errors import require_count
from ..core.density import discounted_masses, stationary_masses
from ..core.grid import MAX_NODES, Grid
from .equilibrium import Discretisation


def transition(
    solution: xr.Dataset,
    initial: np.ndarray | xr.DataArray | Callable[[np.ndarray, np.ndarray], np.ndarray],
    times: Sequence[float],
    *,
    substeps: int = 10,
) -> xr.Dataset:
    """The density at the given times, from `initial` at time zero, with r_l, m and exits fixed.

    `initial` is a function of (e, z), or an array on the solution's grid. Between two times there
    are `substeps` implicit Euler steps, which keep g >= 0 and mass = start + entered - exited.
    `g_stationary` is the limit on this grid: the solution's g before extrapolation.

    Args:
        solution: A classical solution of `bank`.
        initial: The density at time zero.
        times: Increasing times at which the density is wanted.
        substeps: The implicit steps between two of them.

    Returns:
        A dataset with `g`, `mass`, `entered` and `exited` along `time`, and `g_stationary`.

    Example:
        >>> solution = fd.solve(models.Bank(), grid="200x70")
        >>> path = fd.transition(solution, lambda e, z: 0 * e * z, times=[0, 10, 20])
        >>> bool(path["mass"][2] > path["mass"][1] > 0)
        True
    """
    model = datasets.described(solution)
    if not isinstance(model, Bank):
        raise InputError(
            "fd.transition needs a solution of the bank model. For any other, or for prices that "
            "move, solve a models.Transition."
        )
    datasets.require_variables(solution, ("exits", "r_l", "m"), "A transition")
    require_count("substeps", substeps, 1, 10**6)
    grid, moments = (
        Grid((solution["e"].to_numpy(), solution["z"].to_numpy())),
        np.asarray(times, float),
    )
    if (
        moments.ndim != 1
        or not moments.size
        or not np.isfinite(moments).all()
        or moments[0] < 0
        or (np.diff(moments) <= 0).any()
    ):
        raise InputError("times must be a list of increasing, finite times from zero on.")
    if moments.size * np.prod(grid.shape) > 8 * MAX_NODES:
        raise InputError(
            f"Times multiplied by nodes exceed {8 * MAX_NODES:,}. Ask for fewer times."
        )
    if isinstance(initial, xr.DataArray):
        initial = initial.transpose("e", "z").to_numpy()
    start = np.asarray(
        initial(*np.meshgrid(*grid.axes, indexing="ij")) if callable(initial) else initial, float
    )
    if start.shape not in ((), grid.shape) or not np.isfinite(start).all() or start.min() < 0:
        raise InputError(
            f"The initial density must be finite, non-negative and of shape {grid.shape}."
        )

    on = Discretisation(
        model, grid, datasets.recorded(solution, "settings").get("scheme", "accurate")
    )
    generator, cells = on.stopping_problem(float(solution["r_l"]))[0], on.cell_sizes()
    exits, entrants = solution["exits"].to_numpy() > 0, float(solution["m"]) * on.entrants()
    masses, exited, path = np.full(grid.shape, start) * cells, 0.0, []
    for interval in np.diff(moments, prepend=0):
        for _ in range(substeps if interval else 0):
            dt = interval / substeps
            arriving = masses / dt + entrants
            masses = discounted_masses(generator, 1 / dt, exits, arriving, masses)
            exited += dt * (arriving + generator.apply_transpose(masses))[exits].sum()
        path.append((masses / cells, masses.sum(), exited))
    limit = stationary_masses(generator, exits, entrants) / cells
    dataset = datasets.assemble(
        model, Answer({"e": grid.axes[0], "z": grid.axes[1]}, {"g_stationary": limit}, {})
    )
    densities, totals, left = map(np.array, zip(*path, strict=True))
    dataset = dataset.assign_coords(time=("time", moments, {"long_name": "years"})).assign(
        g=(("time", "e", "z"), densities, {"long_name": "density"}),
        mass=("time", totals, {"long_name": "integral of g"}),
        entered=("time", moments * entrants.sum(), {"long_name": "mass that has entered"}),
        exited=("time", left, {"long_name": "mass that has exited"}),
    )
    return datasets.record(dataset, method="transition", settings={"substeps": substeps})
