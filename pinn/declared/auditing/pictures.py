"""The audit's estimate from place to place: a map for two states, and slices for more."""

import numpy as np
import xarray as xr

from ....audit import Audit
from ....data import error_maps
from ..sites import mesh
from .inquiry import Inquiry

LINES, POINTS = 4, 7
PATHS = 192


def _errors(inquiry: Inquiry, x: np.ndarray, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """The candidate less the truth, and its standard error, with a row for each regime."""
    guess = inquiry.guess_at(x)[0]
    if not paths:
        return -guess, 0 * guess
    regime = np.arange(len(guess)).repeat(len(x))
    sums = inquiry.rest(np.tile(x, (len(guess), 1)), regime, paths).sums.reshape(*guess.shape, -1)
    return -guess - sums.mean(axis=-1), sums.std(axis=-1) / np.sqrt(paths - 1)


def _slices(inquiry: Inquiry) -> error_maps.Slices:
    """Through the middle of the focus, along the states that move v most, in the first regime."""
    equations, shares = inquiry.equations, np.linspace(0, 1, POINTS)
    lines = np.tile(equations.focus.mean(axis=0), (equations.count, POINTS, 1))
    for axis, line in enumerate(lines):
        line[:, axis] = equations.focus[0][axis] + equations.widths[axis] * shares
    values = inquiry.given(lines.reshape(-1, equations.count), 0).value[0].reshape(-1, POINTS)
    axes = np.sort(np.argsort(-np.ptp(values, axis=1), kind="stable")[:LINES])
    paths = max(PATHS // len(equations.regimes), 16)
    found = _errors(inquiry, lines[axes].reshape(-1, equations.count), paths)
    errors, noise = (each[0].reshape(-1, POINTS) for each in found)
    names = [equations.model.continuous[k] for k in axes]
    return error_maps.Slices(names, lines[axes, :, axes], values[axes], errors, noise)


def attach(dataset: xr.Dataset, inquiry: Inquiry, found: Audit) -> None:
    model = inquiry.equations.model
    if len(model.continuous) not in error_maps.NODES:
        return error_maps.attach_slices(dataset, "v", _slices(inquiry))
    axes, paths = error_maps.axes_for(dataset), 0
    if inquiry.norm(inquiry.guess) < found.interval[0] * inquiry.norm(inquiry.values) / 2:
        # The correction has missed most of the error, so paths are needed, from fewer points.
        axes |= {x: axes[x][::7] for x in model.continuous}
        paths = PATHS // 6
    errors = _errors(inquiry, np.transpose(mesh([axes[x] for x in model.continuous])), paths)[0]
    errors = errors.T.reshape([axes[x].size for x in model.dimensions])
    error_maps.attach_map(
        dataset, "v", axes, errors.transpose([model.dimensions.index(x) for x in axes])
    )
