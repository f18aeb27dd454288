"""What a surrogate keeps of one training."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from ...data import datasets, distances
from ...data.mesh import resample
from ...models import Model
from ...models.contract import POINT, Answer, Outline
from ...models.moments import on_nodes
from ...models.quadrature import Discrete, cumulative, trapezoid_weights
from ...numerics.projection import along_axes, projection, sharing
from ..core.recipe import to_numpy
from ..run import Run
from .mesh import PIECES, Axis, Mesh

APART = 1e-6
"""Landmarks within this share of the range are one."""


@dataclass
class Member:
    shares: np.ndarray
    """Of the parameters' ranges."""
    failure: str = ""
    """Why there is no solution. Then there is nothing else."""
    branch: int = -1
    """The number of its branch."""
    is_test: bool = False
    """Whether the point was drawn at random, to test the surrogate as it stood."""
    scalars: dict[str, float] = field(default_factory=dict)
    sizes: dict[str, float] = field(default_factory=dict)
    """What each scalar's error is relative to."""
    landmarks: dict[str, np.ndarray] = field(default_factory=dict)
    """For each state. Those of regimes are their values."""
    fields: dict[str, np.ndarray] = field(default_factory=dict)
    """On the nodes of the mesh, or at a result's scattered points."""
    errors: dict[str, float] = field(default_factory=dict)
    """The relative ones that the training stated, with that of reading its fields on the mesh."""
    residuals: dict[str, float] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    """Its `warnings`, `spreads`, `reasons` and `missing_density`, and the fields of its result."""
    misses: dict[str, list[float]] = field(default_factory=dict)
    """The surrogate's relative error here before this point was added, and what it had stated."""
    weights: Any = None
    """As a checkpoint stores them. They are kept for the first, and for scattered points."""


def landmarks_of(run: Run) -> dict[str, np.ndarray]:
    """An infinite range ends with its focus, and a free end where the run has found it."""
    outline, box = run.recipe.model.outline, run.recipe.box(run.weights)
    joints, found = run.recipe.joints(run.weights), {}
    for state in outline.states:
        is_own = state in outline.moving or state in outline.free_ends
        low, high = (box if is_own else outline.box)[state]
        places = np.sort([low, high, *(x for x in joints.get(state, ()) if low < x < high)])
        places = places[np.diff(places, prepend=-np.inf) > APART * (high - low)]
        found[state] = np.array(outline.regimes.get(state, [*places[:-1], high]), float)
    return found


def signature(result: xr.Dataset, landmarks: Mapping[str, np.ndarray]) -> list[str]:
    """Its finite scalars, its fields and the number of its landmarks."""
    scalars = [name for name, x in datasets.scalars_of(result).items() if np.isfinite(x)]
    counts = [f"{x.size} landmarks of {state}" for state, x in landmarks.items()]
    return sorted([*scalars, *datasets.answer_of(result).fields, *counts])


def mesh_for(
    outline: Outline, nodes: Mapping[str, np.ndarray], landmarks: Mapping[str, np.ndarray]
) -> Mesh:
    count = PIECES[len(outline.continuous)]
    axes = tuple(Axis.following(nodes[x], landmarks[x], count) for x in outline.continuous)
    return Mesh(axes, prod(len(x) for x in outline.regimes.values()))


def placed(
    outline: Outline, mesh: Mesh, landmarks: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The mesh's nodes along each continuous state, and then the regimes."""
    own = {
        x: axis.placed(landmarks[x]) for x, axis in zip(outline.continuous, mesh.axes, strict=True)
    }
    return own | {x: landmarks[x].view(Discrete) for x in outline.regimes}


def density_on(g: np.ndarray, old: Sequence[np.ndarray], new: Sequence[np.ndarray]) -> np.ndarray:
    """On other nodes, with the same masses. So an atom stays one."""
    matrices = []
    for theirs, ours in zip(old, new, strict=True):
        if not isinstance(ours, Discrete):
            points, matrix = projection(ours, theirs.clip(ours[0], ours[-1]).tolist())
            matrices.append(matrix @ sharing(theirs, points.clip(theirs[0], theirs[-1])).T)
    return along_axes(matrices, g) / trapezoid_weights(list(new))


def tabulated(
    run: Run, result: xr.Dataset, axes: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The networks' own fields and derivatives on these nodes, and the rest of a result's."""
    outline, points = run.recipe.model.outline, on_nodes(axes)
    exact = run.recipe.fields(run.weights, [points[x].ravel() for x in outline.states])
    density = outline.density
    of_the_density = {density, *(f"{density}_{x}" for x in _derivatives(outline))}
    found = {k: to_numpy(x).astype(float) for k, x in exact.items() if k not in of_the_density}
    old, new = [datasets.axes_of(result)[x] for x in axes], list(axes.values())
    # Regimes are read by their order, which need not be that of their values.
    order = [np.arange(x.size) if isinstance(x, Discrete) else None for x in new]
    pairs = [
        [x if k is None else k for x, k in zip(each, order, strict=True)] for each in (old, new)
    ]
    for name in datasets.answer_of(result).fields.keys() - found.keys():
        values = result[name].transpose(*axes).to_numpy()
        own = density_on(values, old, new) if name == density else resample(values, *pairs)
        found[name] = own.ravel()
    return found


def _derivatives(outline: Outline) -> list[str]:
    return [x + y for x in outline.continuous for y in ("", *outline.continuous)]


def result_of(
    model: Model,
    axes: Mapping[str, np.ndarray],
    fields: Mapping[str, np.ndarray],
    scalars: Mapping[str, float],
    notes: Mapping[str, Any],
) -> xr.Dataset:
    """A dataset from flat fields on these axes, with the `notes` of a training."""
    states = [POINT] if POINT in axes else model.outline.states
    shape, order = [x.size for x in axes.values()], [list(axes).index(x) for x in states]
    shaped = {x: fields[x].reshape(shape).transpose(order) for x in notes["fields"] if x in fields}
    shaped |= {x: (shaped[x] > 0.5).astype(np.int8) for x in notes["indicators"] if x in shaped}
    answer = Answer(
        {x: axes[x] for x in states},
        shaped,
        scalars,
        missing_density=notes["missing_density"],
        spreads={k: x for k, x in notes["spreads"].items() if k in scalars},
    )
    return datasets.assemble(model, answer)


def _gaps_on_the_mesh(result: xr.Dataset, on_the_mesh: xr.Dataset) -> dict[str, float]:
    """What each field loses on the coarser nodes. A user may read g_c, or integrate g for it."""
    gaps = {k: float(x[0]) for k, x in distances.field_distances(result, [on_the_mesh]).items()}
    if {"g", "g_c"} <= gaps.keys():
        fine, coarse = (
            x.assign(g_c=(x["g"].dims, cumulative(x["g"].values, [*datasets.axes_of(x).values()])))
            for x in (result, on_the_mesh)
        )
        gaps["g_c"] = max(gaps["g_c"], distances.field_distances(fine, [coarse])["g_c"][0])
    return gaps


def member_of(
    shares: np.ndarray,
    run: Run,
    result: xr.Dataset,
    mesh: Mesh | None,
    landmarks: dict[str, np.ndarray],
) -> Member:
    """From a run that has converged. There is no mesh for scattered points."""
    model, scalars = run.recipe.model, datasets.scalars_of(result)
    own = datasets.answer_of(datasets.without_vectors(result)).fields
    attributes = {name: result[name].attrs for name in scalars}
    notes = {
        "fields": list(own),
        "indicators": [name for name, x in own.items() if x.dtype.kind in "bi"],
        "warnings": datasets.recorded(result, "warnings"),
        "missing_density": result.attrs.get("missing_density"),
        "spreads": datasets.by_variable(result, "spread"),
        "reasons": {name: x["reason"] for name, x in attributes.items() if "reason" in x},
    }
    errors = datasets.field_uncertainty_of(result) | distances.of_scalars(result)
    if mesh:
        fields = tabulated(run, result, axes := placed(model.outline, mesh, landmarks))
        on_the_mesh = result_of(model, axes, fields, scalars, notes)
        for name, gap in _gaps_on_the_mesh(result, on_the_mesh).items():
            errors[name] = errors.get(name, 0.0) + gap
    else:
        fields = {name: x.astype(float) for name, x in own.items()}
    return Member(
        shares,
        scalars=scalars,
        sizes={name: datasets.size_of(result, name, x) for name, x in scalars.items()},
        landmarks=landmarks,
        fields=fields,
        errors=errors,
        residuals=datasets.recorded(result, "residuals"),
        notes=notes,
    )
