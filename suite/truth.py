"""A known answer on the points where solutions are graded."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.stats import qmc

from ..data import datasets
from ..data.mesh import evaluation_mesh
from ..models import System
from ..models.contract import POINT, TIME, Answer, Box, Outline
from ..models.declared.ranges import range_of
from .known import Exact, Known

SCATTERED_POINTS = 4096
"""Where there are too many states for a mesh. They measure an L2 error to a few percent."""
BETWEEN_DATES = 1e-5
"""How far a stored path may be from the true one between its dates, over its range."""
SHARES = 0.25, 0.5, 0.75
"""Of a step, at which that is tested."""
MOST_HALVINGS = 20
"""Of a step in time. Across a jump no number of them is enough."""


def box_of(known: Known) -> Box:
    """Where answers are wanted, with each free boundary where it truly is."""
    model = known.model
    if not isinstance(model, System):
        return model.outline.box
    numbers = {x: np.array(known.scalars.get(x, y)) for x, y in model.guessed_numbers.items()}
    return {x: range_of(model.scope, x, ends, numbers) for x, ends in model.states.items()}


def scattered_points(outline: Outline) -> dict[str, np.ndarray]:
    """Sobol points in the box, the same for every method."""
    shares = qmc.Sobol(len(outline.states), seed=0).random(SCATTERED_POINTS)
    points = {}
    for (state, (low, high)), share in zip(outline.box.items(), shares.T, strict=True):
        if regimes := outline.regimes.get(state):
            points[state] = np.array(regimes, float)[(share * len(regimes)).astype(int)]
        else:
            points[state] = low + (high - low) * share
    return points


def values_at(exact: Exact, points: Sequence[np.ndarray]) -> np.ndarray:
    """An exact function on arrays that broadcast, also if it ignores some of them."""
    plain = [np.asarray(x) for x in points]
    with np.errstate(all="ignore"):
        return np.broadcast_to(exact(*plain), np.broadcast_shapes(*(x.shape for x in plain)))


def _dates(paths: Mapping[str, Exact], dates: np.ndarray) -> np.ndarray:
    """These dates, with more wherever a straight line between two would miss a path."""
    for path in paths.values():
        for _ in range(MOST_HALVINGS):
            values, steps = path(dates), np.diff(dates)
            # A path that bends both ways can cross the line in the middle.
            gaps = [
                path(dates[:-1] + x * steps) - values[:-1] - x * np.diff(values) for x in SHARES
            ]
            is_missed = np.abs(gaps).max(axis=0) > BETWEEN_DATES * np.ptp(values)
            dates = np.union1d(dates, (dates[:-1] + steps / 2)[is_missed])
    return dates


def dataset_of(known: Known) -> xr.Dataset:
    """The known fields, scalars and paths. A field's value at one point is a scalar."""
    outline = known.model.outline
    if outline.is_scattered:
        states = scattered_points(outline)
        axes, points = {POINT: np.arange(SCATTERED_POINTS)}, list(states.values())
    else:
        states, axes = (
            {},
            dict(zip(outline.states, evaluation_mesh(outline, box_of(known)), strict=True)),
        )
        if known.series:
            axes[TIME] = _dates(known.series, axes[TIME])
        points = list(np.ix_(*axes.values()))
    answer = Answer(
        axes,
        states | {name: values_at(x, points).astype(float) for name, x in known.all_fields.items()},
        {**known.scalars, **{name: x.value for name, x in known.points.items()}},
        series={name: path(axes[TIME]) for name, path in known.series.items()},
    )
    return datasets.record(datasets.assemble(known.model, answer), method="known", converged=True)
