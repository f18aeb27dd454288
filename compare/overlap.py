"""Two solutions on one evaluation mesh, and the part of it that both cover."""

from copy import copy

import numpy as np
import xarray as xr

from ..data import datasets
from ..data.mesh import domain, evaluation_mesh, on_mesh, resample
from ..models import InputError
from ..models.quadrature import Discrete, cumulative

ROUNDING = 1e-5
"""A grid that ends this close to the edge, over the range, has only been rounded."""


def has_field(solution: xr.Dataset, name: str) -> bool:
    return name in solution or (name == "g_c" and "g" in solution)


class Overlap:
    """Nothing is extrapolated: `covered` marks the mesh points at which both have data."""

    def __init__(
        self, candidate: xr.Dataset, reference: xr.Dataset, label: str = "The candidate"
    ) -> None:
        self.reference, self.states = reference, datasets.states_of(reference)
        if sorted(datasets.states_of(candidate)) != sorted(self.states):
            raise InputError(
                f"{label} has the states {candidate.attrs['states']}, not "
                f"{reference.attrs['states']}."
            )
        self.candidate = candidate.assign_attrs(states=reference.attrs["states"])
        self.outline, box, reach = datasets.outline_of(reference), domain(reference), 1.0
        for state in {*self.outline.free_ends, *self.outline.moving}:
            (low, high), (first, last) = box[state], domain(candidate)[state]
            box[state] = max(first, low), min(last, high)
            reach *= (box[state][1] - box[state][0]) / (high - low)
        self.mesh = evaluation_mesh(self.outline, box)
        self.covered = self._has_data(self.candidate) & self._has_data(reference)
        self.coverage = float(self.covered.mean() * reach)
        if self.coverage <= 0:
            raise InputError(
                f"{label} has no points inside the reference's domain. Check the order and "
                "units of its states."
            )

    def on(self, mesh: list[np.ndarray]) -> "Overlap":
        """The same two solutions on another mesh."""
        other = copy(self)
        other.mesh = mesh
        other.covered = other._has_data(self.candidate) & other._has_data(self.reference)
        return other

    def _has_data(self, solution: xr.Dataset) -> np.ndarray:
        covered = np.ones([x.size for x in self.mesh], bool)
        for field in list(datasets.answer_of(solution).fields)[:1]:
            covered = ~np.isnan(on_mesh(solution, field, self.mesh))
        for state, points in zip(self.states, np.ix_(*self.mesh), strict=True):
            margin = ROUNDING * np.ptp(points)
            covered &= (points >= float(solution[state][0]) - margin) & (
                points <= float(solution[state][-1]) + margin
            )
        return covered

    def _distribution(self, solution: xr.Dataset) -> np.ndarray:
        """g_c over the covered part, from g on the solution's own grid."""
        if "g" not in solution:
            return on_mesh(solution, "g_c", self.mesh)
        axes, first = list(datasets.axes_of(solution).values()), int(self.outline.has_time)
        density = np.nan_to_num(solution["g"].transpose(*self.states).to_numpy())
        at_dates = [cumulative(x, axes[first:]) for x in (density if first else [density])]
        masses = resample(np.reshape(at_dates, density.shape), axes, self.mesh)
        for axis, x in list(enumerate(axes))[first:]:
            before = 0 if isinstance(x, Discrete) else masses.take([0], axis)
            masses = np.diff(masses, axis=axis, prepend=before)
        masses = masses * self.covered
        for axis in range(first, masses.ndim):
            masses = masses.cumsum(axis)
        totals = masses[(..., *[slice(-1, None)] * (masses.ndim - first))]
        return masses / np.where(totals, totals, 1.0)

    def pair(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """One field of the candidate and of the reference; NaN where either has no data."""
        both = self.candidate, self.reference
        ours, theirs = (
            self._distribution(x) if name == "g_c" else on_mesh(x, name, self.mesh) for x in both
        )
        if name == self.outline.density and any(x.attrs.get("method") == "foreign" for x in both):
            ours, theirs = np.maximum(ours, 0), np.maximum(theirs, 0)
            ours = ours * (theirs[self.covered].sum() / (ours[self.covered].sum() or 1.0))
        return np.where(self.covered, ours, np.nan), np.where(self.covered, theirs, np.nan)
