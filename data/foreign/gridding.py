"""From named arrays in any layout to fields on a tensor grid."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, Literal

import numpy as np

from ...models import InputError
from ...models.contract import Outline
from ..mesh import evaluation_mesh, resample
from .choice import Source

MAX_TRIANGULATED = 300_000
SCRAMBLED = 10

Gridded = tuple[list[np.ndarray], dict[str, np.ndarray]]
"""Increasing axes, and fields that are NaN where the source has no data."""


class Unoriented(InputError):
    """An array does not tell which way its axes run."""


def _roughness(values: np.ndarray) -> float:
    """The sum of squared second differences, which any break dominates."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    return sum(float(np.square(np.diff(values, 2, k)).sum()) for k in range(values.ndim))


def _unflattened(source: Source, name: str, shape: Sequence[int]) -> np.ndarray:
    """As the file's tool flattens, unless that scrambles a field which the other way does not."""
    other: Literal["C", "F"] = "C" if source.flattened == "F" else "F"
    usual, unusual = (
        source.arrays[name].reshape(shape, order=x) for x in (source.flattened, other)
    )
    if not _roughness(usual) > SCRAMBLED * _roughness(unusual):
        return usual
    source.flattened = other
    source.notes.append(
        f"{name} is read as flattened by {'rows' if other == 'C' else 'columns'}: the other way "
        "scrambles it."
    )
    return unusual


def _oriented(
    source: Source, name: str, states: Sequence[str], order: Sequence[str] | None
) -> np.ndarray:
    """A field on separate axes, with the states in their own order."""
    values, shape = source.arrays[name], tuple(source.arrays[state].size for state in states)
    dimensions = source.dimensions.get(name)
    named = tuple(source.dimensions.get(state, ("",))[0] for state in states)
    if dimensions and len(set(named)) == len(states) and set(dimensions) == set(named):
        return values.transpose([dimensions.index(x) for x in named])
    if order:
        if values.shape == (np.prod(shape),):
            values = _unflattened(source, name, [source.arrays[state].size for state in order])
        if values.ndim == len(states):
            values = values.transpose([list(order).index(state) for state in states])
    elif values.size == np.prod(shape) and (values.ndim == 1 or len(set(shape)) < len(shape)):
        raise Unoriented(
            f"{source.label}: the orientation of {name} is ambiguous: its shape "
            f"{values.shape} does not tell which way {states[0]} runs. "
            f"Give --axes {','.join(states)} or {','.join(states[::-1])} (rows first, "
            "before any flattening), or save the states as full arrays."
        )
    elif sorted(values.shape) == sorted(shape):
        values = values.transpose([values.shape.index(size) for size in shape])
    if values.shape != shape:
        raise InputError(
            f"{source.label}: {name} has shape {source.arrays[name].shape}, but the states "
            f"have {shape} nodes."
        )
    return values


def _as_rows(
    source: Source, states: Sequence[str], fields: Sequence[str], order: Sequence[str] | None
) -> dict[str, np.ndarray]:
    """One value of every state and field for each point."""
    arrays = {name: source.arrays[name] for name in (*states, *fields)}
    shapes = {name: x.shape for name, x in arrays.items()}
    whole = {x for x in shapes.values() if len(x) > 1}
    if len(whole) == 1 and len({x.size for x in arrays.values()}) == 1:
        for name in (x for x in shapes if len(shapes[x]) == 1):
            arrays[name] = _unflattened(source, name, min(whole))
        shapes = dict.fromkeys(shapes, min(whole))
    if len(set(shapes.values())) > 1:
        if len(states) == 1 or any(arrays[state].ndim != 1 for state in states):
            raise InputError(f"{source.label}: the arrays' shapes do not match: {shapes}.")
        arrays = {name: _oriented(source, name, states, order) for name in fields}
        arrays |= dict(
            zip(
                states, np.meshgrid(*(source.arrays[x] for x in states), indexing="ij"), strict=True
            )
        )
    elif source.dimensions and len(shapes[states[0]]) == 2:
        first = source.dimensions.get(states[0])
        arrays = {
            name: x if source.dimensions.get(name) == first else x.T for name, x in arrays.items()
        }
    return {name: x.ravel() for name, x in arrays.items()}


def _require_finite(
    rows: dict[str, np.ndarray], outline: Outline, where: Callable[[int], str]
) -> None:
    unbounded = (outline.density, *outline.reciprocals)
    for name in (x for x in rows if x in (*outline.states, *outline.graded, *unbounded, "exits")):
        bad = ~np.isfinite(values := rows[name])
        for state in outline.open_starts if name in unbounded else ():
            bad &= ~((rows[state] == outline.box[state][0]) & (values > 0))
        if bad.any():
            first = int(bad.argmax())
            found = "NaN" if np.isnan(values[first]) else "infinite"
            raise InputError(
                f"{where(first)}: {name} is {found} ({bad.sum():,} such values in all). Fix "
                "or drop them."
            )


def _scattered(points: np.ndarray, values: np.ndarray, mesh: Sequence[np.ndarray]) -> np.ndarray:
    """Linear interpolation on triangles; NaN outside the points' hull and in wide holes."""
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import ConvexHull, KDTree

    low, span = np.array([x[0] for x in mesh]), np.array([x[-1] - x[0] for x in mesh])
    points = (points - low) / span
    nodes = (np.stack(np.meshgrid(*mesh, indexing="ij"), axis=-1).reshape(-1, 2) - low) / span
    distances, nearest = KDTree(points, balanced_tree=False).query(nodes, 2)
    hole = distances[:, 0] > max(0.05, 3 / len(points) ** 0.5)
    if len(points) > MAX_TRIANGULATED:
        used = np.union1d(nearest, ConvexHull(points).vertices)
        points, values = points[used], values[used]
    # Rounding must not push the mesh's own edge out of the hull.
    found = LinearNDInterpolator(points, values)(nodes.clip(1e-7, 1 - 1e-7))
    found[hole] = np.nan
    return found.T.reshape(-1, *(x.size for x in mesh))


def _by_regime(
    rows: dict[str, np.ndarray],
    outline: Outline,
    axes: list[np.ndarray],
    fields: Sequence[str],
    label: str,
) -> Gridded:
    """Where each regime has points of its own."""
    states, inner = (
        outline.states,
        outline.but(box={x: outline.box[x] for x in outline.continuous}, regimes={}),
    )
    mesh = dict(zip(inner.states, evaluation_mesh(inner), strict=True))
    axes = [mesh.get(state, x) for state, x in zip(states, axes, strict=True)]
    found = {name: np.full([x.size for x in axes], np.nan) for name in fields}
    places: list[Any] = [
        [slice(None)] if x in mesh else range(nodes.size)
        for x, nodes in zip(states, axes, strict=True)
    ]
    for place in product(*places):
        own = np.all(
            [
                rows[x] == nodes[k]
                for x, nodes, k in zip(states, axes, place, strict=True)
                if x not in mesh
            ],
            axis=0,
        )
        nodes, values = to_grid(
            Source(label, {name: x[own] for name, x in rows.items()}), inner, fields, None
        )
        for name, x in values.items():
            x = resample(x, nodes, list(mesh.values()))
            for given, wanted in zip(nodes, np.ix_(*mesh.values()), strict=True):
                x = np.where((wanted >= given[0]) & (wanted <= given[-1]), x, np.nan)
            found[name][place] = x
    return axes, found


def to_grid(
    source: Source, outline: Outline, fields: Sequence[str], order: Sequence[str] | None
) -> Gridded:
    """Fields on the source's own grid if it has one, else on the evaluation mesh."""
    states = outline.states
    rows = _as_rows(source, states, fields, order)

    def where(row: int) -> str:
        point = ", ".join(f"{state} = {rows[state][row]:.6g}" for state in states)
        line = "" if source.lines is None else f", line {source.lines[row]}"
        return f"{source.label}{line} ({point})"

    _require_finite(rows, outline, where)
    axes, positions = zip(
        *(np.unique(rows[state], return_inverse=True) for state in states), strict=True
    )
    shape = tuple(x.size for x in axes)
    if min(shape) < 2:
        raise InputError(f"{source.label}: each state needs at least two different values.")
    _, kept, group = np.unique(
        np.ravel_multi_index(positions, shape), return_index=True, return_inverse=True
    )
    for name in fields if kept.size < group.size else ():
        differs = ~np.isclose(rows[name], rows[name][kept][group], 1e-5, 1e-9, equal_nan=True)
        if differs.any():
            row = int(differs.argmax())
            raise InputError(
                f"{where(row)}: this point comes twice, with {name} = "
                f"{rows[name][kept[group[row]]]:g} and {rows[name][row]:g}. Keep one."
            )
    if kept.size == np.prod(shape, dtype=float):
        return list(axes), {name: rows[name][kept].reshape(shape) for name in fields}
    if outline.regimes:
        return _by_regime(
            {name: x[kept] for name, x in rows.items()}, outline, list(axes), fields, source.label
        )
    points, values = (np.stack([rows[x][kept] for x in names], 1) for names in (states, fields))
    from scipy.spatial import QhullError

    reached = {x: (rows[x].min(), rows[x].max()) for x in outline.moving}
    try:
        found = _scattered(points, values, mesh := evaluation_mesh(outline, outline.box | reached))
    except QhullError:
        raise InputError(
            f"{source.label}: the points lie on one line, so they cover no area."
        ) from None
    return list(mesh), dict(zip(fields, found, strict=True))
