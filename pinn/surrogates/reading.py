"""A surrogate's answers: its scalars, its fields at any points, and a whole result."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from ...data import datasets
from ...models import InputError, Model, NoEquilibrium
from ...models.contract import POINT
from ..core.recipe import to_numpy
from ..run import Run
from . import members
from .family import Joined, shares_of
from .members import Member
from .mesh import positions_of
from .ranges import Ranges
from .region import described

BEYOND = 1e-3
"""A state may lie so far outside its range, as a share of it, since the ends are approximated."""
CHUNK = 4096


def unsolved_part(joined: Joined, ranges: Ranges) -> str:
    """Which part of the ranges has no solution, and why; or nothing."""
    if not (failed := joined.family.failed):
        return ""
    where = described(ranges, shares_of(failed, joined.count), len(joined.family.members))
    first = failed[0]
    return f"No solution was found {where}. At {ranges.listed(first.shares)}: {first.failure}"


def require_solvable(joined: Joined, ranges: Ranges, shares: np.ndarray) -> None:
    if not (holds := joined.region().holds(shares)).all():
        raise NoEquilibrium(
            f"The surrogate has no answer at {ranges.listed(shares[holds.argmin()])}, which is in "
            f"or beside a part of the ranges without a solution. {unsolved_part(joined, ranges)}"
        )


def scalars_at(
    joined: Joined, ranges: Ranges, values: np.ndarray, with_errors: bool
) -> dict[str, np.ndarray]:
    """Each with its derivatives, as in "r_gamma". They are NaN where there is no solution."""
    shares, found = ranges.shares(values), {}
    is_solved, factors = joined.region().holds(shares), ranges.slopes(values)
    for name in filter(joined.holders, joined.scalars):
        known = np.where(is_solved & joined.has(name, shares), 1.0, np.nan)
        own, slopes = joined.output(name).with_slopes(shares)
        found[name] = own * known
        in_each = zip(ranges.names, (slopes * factors).T, strict=True)
        found |= {f"{name}_{parameter}": x * known for parameter, x in in_each}
        if with_errors:
            parts = np.array_split(shares, len(shares) // CHUNK + 1)
            errors = [joined.errors(name, x) * joined.size(name, x) for x in parts]
            found[f"{name}_uncertainty"] = np.concatenate(errors) * known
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
    mesh, outline = joined.family.mesh, joined.outline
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
    for member in joined.solved:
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
        if joined.family.mesh:
            each = _on_the_mesh(joined, positions)
        else:
            each = _of_each_network(joined, positions, run_of)
        found = {}
        for name, values in each.items():
            # With scattered points, a derivative is joined as v is.
            like = name if name in joined.fields else "v"
            joint = joined.output(like).joined(own, values)
            found[name] = np.where(joined.has(like, own), joint, np.nan)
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


def result_at(joined: Joined, model: Model, ranges: Ranges, values: np.ndarray) -> xr.Dataset:
    """With the stated errors, and the caveats of the nearest training."""
    shares = ranges.shares(values)[None]
    model = model.replace(**dict(zip(ranges.names, values.tolist(), strict=True)))
    require_solvable(joined, ranges, shares)
    names = [*joined.scalars, *joined.fields]
    absent = [x for x in names if not joined.has(x, shares)[0]]
    alike = [x for x in joined.solved if not any(joined.holds(x, name) for name in absent)]
    near = joined.nearest(shares[0], alike or joined.solved)
    shown = list(dict.fromkeys(k for each in joined.solved for k in each.notes["fields"]))
    known = {x: joined.output(x)(shares)[0] for x in (*joined.scalars, *shown) if x not in absent}
    scalars = {x: float(known[x][0]) for x in joined.scalars if x in known}
    infinite = {k: x for k, x in near.scalars.items() if k in absent and not np.isfinite(x)}
    fields = _cleaned(joined, {x: known[x] for x in shown if x in known})
    landmarks = _landmarks(joined, model, shares)
    if mesh := joined.family.mesh:
        axes = members.placed(model.outline, mesh, landmarks)
    else:
        axes = {POINT: np.arange(fields["v"].size)}
        for state, own in joined.first.landmarks.items():
            places = np.abs(joined.first.fields[state][:, None] - own).argmin(axis=1) * 1.0
            if state not in model.outline.regimes:
                places = positions_of(joined.first.fields[state], own)
            fields[state] = np.interp(places, np.arange(own.size), landmarks[state])
    result = members.result_of(
        model, axes, fields, scalars | infinite, near.notes | {"fields": shown}
    )
    for name in (x for x in known if x in result and x not in model.outline.states):
        error = float(joined.errors(name, shares)[0])
        if name in scalars:
            result[name].attrs["uncertainty"] = error * float(joined.size(name, shares)[0])
        else:
            result[name].attrs["relative_uncertainty"] = error
    for name in infinite:
        reason = near.notes["reasons"].get(name, f"{name} has no finite value.")
        result[name].attrs |= {"uncertainty": np.inf, "reason": reason}
    for caveat in near.notes["warnings"]:
        datasets.warn_in(result, f"In the training at {ranges.listed(near.shares)}: {caveat}")
    nearest = joined.nearest(shares[0], joined.solved)
    if doubtful := [
        x for x in absent if x in (*joined.scalars, *shown) and joined.holds(nearest, x)
    ]:
        datasets.warn_in(
            result,
            f"The surrogate cannot tell whether {', '.join(doubtful)} has a finite value here. "
            "It has one at some trainings nearby, and none at others. pinn.solve can tell.",
        )
    return result
