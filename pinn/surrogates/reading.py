"""One branch of a surrogate, read at any points and as a whole result."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...models import InputError, Model
from ...models.contract import POINT
from ..core.recipe import to_numpy
from ..run import Run
from . import members
from .family import Joined
from .members import Member
from .mesh import positions_of

BEYOND = 1e-3
"""A state may lie so far outside its range, as a share of it, since the ends are approximated."""
CHUNK = 4096


def scalars_at(
    joined: Joined, names: Sequence[str], shares: np.ndarray, factors: np.ndarray, with_errors: bool
) -> dict[str, Any]:
    """`names` are the parameters', and `factors` the derivatives of the shares in them."""
    found = {}
    for name in joined.scalars:
        found[name], slopes = joined.output(name).with_slopes(shares)
        found |= {f"{name}_{k}": x for k, x in zip(names, (slopes * factors).T, strict=True)}
        if with_errors:
            parts = np.array_split(shares, len(shares) // CHUNK + 1)
            errors = [joined.errors(name, x) * joined.size(name, x) for x in parts]
            found[f"{name}_uncertainty"] = np.concatenate(errors)
    return found


def _positions(
    joined: Joined, shares: np.ndarray, points: Sequence[np.ndarray]
) -> dict[str, np.ndarray]:
    """Among the landmarks; or for regimes, their numbers."""
    found = {}
    for state, x in zip(joined.outline.states, points, strict=True):
        own = joined.landmarks(state, shares)
        slack = BEYOND * (np.ptp(own, axis=1) + np.abs(own[:, 0]) * (own.shape[1] == 1))
        if state in joined.outline.regimes:
            found[state] = (distances := np.abs(x[:, None] - own)).argmin(axis=1)
            is_inside = distances.min(axis=1) <= slack
        else:
            found[state] = positions_of(x, own)
            is_inside = (x >= own[:, 0] - slack) & (x <= own[:, -1] + slack)
        if not is_inside.all():
            k = is_inside.argmin()
            allowed = f"its range there is [{own[k, 0]:g}, {own[k, -1]:g}]"
            if state in joined.outline.regimes:
                allowed = f"its values there are {', '.join(f'{y:g}' for y in own[k])}"
            raise InputError(f"{state} = {x[k]:g} does not occur at those parameters: {allowed}.")
    return found


def _on_the_mesh(joined: Joined, positions: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each field of each member that has it, shaped (points, members)."""
    mesh, outline = joined.mesh, joined.outline
    assert mesh
    along, regime = [positions[x] for x in outline.continuous], 0 * positions[outline.states[0]]
    for state, values in outline.regimes.items():
        regime = regime * len(values) + positions[state]
    smooth, linear = (mesh.reading(along, regime.astype(int), x) for x in (False, True))
    # An atom or a jump would make a polynomial oscillate.
    rough = {outline.density, *joined.first.notes["indicators"]}
    return {x: (linear if x in rough else smooth) @ joined.output(x).data.T for x in joined.fields}


def _of_each_network(
    joined: Joined, positions: Mapping[str, np.ndarray], run_of: Callable[[Member], Run]
) -> dict[str, np.ndarray]:
    """The same for scattered points, where each member keeps its network."""
    each = []
    for member in joined.members:
        own = member.landmarks
        points = [np.interp(x, np.arange(own[k].size), own[k]) for k, x in positions.items()]
        run = run_of(member)
        each.append(run.recipe.fields(run.weights, points))
    return {name: np.transpose([to_numpy(x[name]) for x in each]) for name in each[0]}


def at_points(
    joined: Joined,
    shares: np.ndarray,
    points: Sequence[np.ndarray],
    run_of: Callable[[Member], Run],
) -> dict[str, np.ndarray]:
    """The fields, where each point has its own parameters."""
    parts = []
    for start in range(0, max(len(shares), 1), CHUNK):
        own = shares[chunk := slice(start, start + CHUNK)]
        positions = _positions(joined, own, [x[chunk] for x in points])
        if joined.mesh:
            each = _on_the_mesh(joined, positions)
        else:
            each = _of_each_network(joined, positions, run_of)
        # With scattered points, a derivative is joined as v is.
        like = {name: joined.output(name if name in joined.fields else "v") for name in each}
        found = {name: like[name].joined(own, x) for name, x in each.items()}
        parts.append(_cleaned(joined, found))
    return {name: np.concatenate([x[name] for x in parts]) for name in parts[0]}


def _cleaned(joined: Joined, fields: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With no negative density, and with indicators that are true or false."""
    found = {k: x > 0.5 if k in joined.first.notes["indicators"] else x for k, x in fields.items()}
    return {k: x.clip(0) if k == joined.outline.density else x for k, x in found.items()}


def _landmarks(joined: Joined, model: Model, shares: np.ndarray) -> dict[str, np.ndarray]:
    """Those that the model itself gives are exact."""
    outline, found = model.outline, {}
    for state in outline.states:
        own = joined.landmarks(state, shares)[0]
        if state in outline.regimes:
            own = np.array(outline.regimes[state], float)
        elif state not in outline.moving and state not in outline.free_ends:
            own[[0, -1]] = outline.box[state]
        found[state] = own
    return found


def _scattered_states(joined: Joined, landmarks: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The first member's points, moved to the same places in this box."""
    found = {}
    for state, own in joined.first.landmarks.items():
        x = joined.first.fields[state]
        is_regime = state in joined.outline.regimes
        places = np.abs(x[:, None] - own).argmin(axis=1) if is_regime else positions_of(x, own)
        found[state] = np.interp(places, np.arange(own.size), landmarks[state])
    return found


def result_at(joined: Joined, model: Model, shares: np.ndarray) -> xr.Dataset:
    """For the model at these parameters, with the stated errors."""
    near, point, outline = joined.nearest(shares), shares[None], model.outline
    scalars = near.scalars | {x: float(joined.output(x)(point)[0, 0]) for x in joined.scalars}
    names = [x for x in near.notes["fields"] if x not in outline.states]
    fields = _cleaned(joined, {x: joined.output(x)(point)[0] for x in names})
    landmarks = _landmarks(joined, model, point)
    if joined.mesh:
        axes = members.placed(outline, joined.mesh, landmarks)
    else:
        axes = {POINT: np.arange(fields["v"].size)}
        fields |= _scattered_states(joined, landmarks)
    result = members.result_of(model, axes, fields, scalars, near.notes)
    for name in names:
        result[name].attrs["relative_uncertainty"] = float(joined.errors(name, point)[0])
    for name in scalars:
        is_finite = name in joined.scalars
        error = (joined.errors(name, point) * joined.size(name, point))[0] if is_finite else np.inf
        result[name].attrs["uncertainty"] = float(error)
    for name, reason in near.notes["reasons"].items():
        result[name].attrs["reason"] = reason
    return result
