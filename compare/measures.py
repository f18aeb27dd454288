"""The distance between a candidate solution and a reference."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import xarray as xr

from .. import fd
from ..data import datasets
from ..data.mesh import relative_l2
from ..data.text import find_name
from ..models import Bank, InputError, MacropinnWarning
from ..models.catalog import SHIPPED
from ..models.errors import require_choice
from . import derived, paper, tables
from .overlap import Overlap, has_field


class Gap(NamedTuple):
    candidate: float
    reference: float
    error: float
    """Relative, as a fraction."""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Mapping[str, float]):
    """Relative errors by name: `comparison["v"]`. Printing it gives the tables."""

    label: str
    overlap: Overlap
    fields: dict[str, float]
    scalars: dict[str, Gap]
    parameters: dict[str, Gap]
    """Of an estimate: estimated against true."""
    missing: list[str]
    """Fields that were not graded, because one side lacks them."""
    negative_mass: float = 0.0
    notes: list[str] = field(default_factory=list)

    @property
    def candidate(self) -> xr.Dataset:
        return self.overlap.candidate

    @property
    def reference(self) -> xr.Dataset:
        return self.overlap.reference

    @property
    def coverage(self) -> float:
        """The share of the reference's domain on which the errors were measured."""
        return self.overlap.coverage

    def _errors(self) -> dict[str, float]:
        return self.fields | {
            name: gap.error for name, gap in (self.scalars | self.parameters).items()
        }

    def __getitem__(self, name: str) -> float:
        return self._errors()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._errors())

    def __len__(self) -> int:
        return len(self._errors())

    def __repr__(self) -> str:
        return "\n\n".join(
            [*(table.text() for table in tables.of_comparisons([self])), *self.notes]
        )

    def reference_uncertainty(self) -> dict[str, float]:
        """Relative, by field and scalar."""
        stated = datasets.uncertainty_of(self.reference)
        scalars = {
            name: stated[name] / datasets.size_of(self.reference, name, gap.reference)
            for name, gap in self.scalars.items()
            if name in stated
        }
        return datasets.field_uncertainty_of(self.reference) | scalars

    def below_uncertainty(self) -> list[str]:
        """The errors that are too small for this reference to measure."""
        return [
            name
            for name, limit in self.reference_uncertainty().items()
            if self.get(name, math.inf) < limit
        ]

    def paper_errors(self) -> dict[str, float]:
        """The paper's errors in the same experiment, if it ran this one."""
        name = self.reference.attrs["model"]
        if name not in SHIPPED or datasets.model_of(self.reference) != SHIPPED[name]():
            return {}
        return (
            paper.ESTIMATION.get(tuple(sorted(self.parameters)), {})
            if self.parameters
            else paper.FORWARD[name]
        )

    def exceeded(self, limits: Mapping[str, float]) -> dict[str, float]:
        """The limits that are broken; the name "" stands for every graded field.

        A limit on something ungraded is an error, never a pass.
        """
        limits = dict.fromkeys(self.fields, limits[""]) | dict(limits) if "" in limits else limits
        limits = {find_name(name, self) or name: x for name, x in limits.items() if name}
        for name in limits:
            if name in self.missing:
                raise InputError(
                    f"There is a limit on {name}, which {self.label} or the reference lacks."
                )
            require_choice(f"error of {self.label}", name, self)
        return {name: limit for name, limit in limits.items() if not self[name] <= limit}

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.label,
            "fields": self.fields,
            "scalars": {name: gap._asdict() for name, gap in self.scalars.items()},
            "parameters": {name: gap._asdict() for name, gap in self.parameters.items()},
            "missing": self.missing,
            "coverage": self.coverage,
            "negative_mass": self.negative_mass,
            "below_uncertainty": self.below_uncertainty(),
            "paper": self.paper_errors(),
            "warnings": self.notes,
        }


def _gaps(
    ours: Mapping[str, float], theirs: Mapping[str, float], reference: xr.Dataset
) -> dict[str, Gap]:
    return {
        name: Gap(ours[name], x, abs(ours[name] - x) / datasets.size_of(reference, name, x))
        for name, x in theirs.items()
        if name in ours
    }


def _caveats(solution: xr.Dataset, label: str) -> list[str]:
    notes = datasets.recorded(solution, "warnings")
    if not solution.attrs.get("converged", 1) and not any("not converge" in note for note in notes):
        notes.append(f"It did not converge ({solution.attrs.get('stop_reason')}).")
    if "g" in solution and not (solution["g"] > 0).any():
        notes.append("Its g is nowhere positive.")
    elif "g" in solution and (share := derived.negative_share(solution)) > 1e-12:
        notes.append(f"Negative mass of {tables.percent(share)} of the total was clipped from g.")
    return [f"{label}: {note}" for note in notes]


def measure(candidate: xr.Dataset, reference: xr.Dataset, label: str) -> Comparison:
    """Compare two datasets of one model."""
    name = reference.attrs["model"]
    if candidate.attrs["model"] != name:
        raise InputError(
            f"{label} holds a solution of {candidate.attrs['model']}, and the reference one "
            f"of {name}."
        )
    overlap = Overlap(candidate, reference, label)
    wanted = [
        x
        for x in datasets.GRADED_FIELDS[name]
        if has_field(candidate, x) or has_field(reference, x) or name in SHIPPED
    ]
    graded = [x for x in wanted if has_field(candidate, x) and has_field(reference, x)]
    if not graded:
        raise InputError(f"{label} and the reference have none of {', '.join(wanted)} in common.")
    fields = {
        x: relative_l2(*(values[overlap.covered] for values in overlap.pair(x))) for x in graded
    }
    (ours, our_notes), (theirs, their_notes) = (
        derived.scalars(candidate, reference),
        derived.scalars(reference, candidate),
    )
    notes = _caveats(candidate, label) + [f"{label}: {note}" for note in our_notes]
    notes += _caveats(reference, "Reference") + [f"Reference: {note}" for note in their_notes]

    own, true = (datasets.recorded(x, "parameters") for x in (candidate, reference))
    free = list(map(str, candidate["parameter"].to_numpy())) if "estimate" in candidate else []
    differing = [
        f"{x} ({own[x]:g} against {true[x]:g})"
        for x in own
        if x in true and x not in free and not math.isclose(own[x], true[x], rel_tol=1e-9)
    ]
    if differing:
        notes.append(
            f"{label}: Its parameters differ from the reference's: {', '.join(differing)}."
        )
    if missing := [x for x in wanted if x not in graded]:
        notes.append(f"{label}: Not graded, because one side is missing it: {', '.join(missing)}.")
    # The payout boundary is itself an unknown, so two good solutions of bs end a little apart.
    if overlap.coverage < (0.999 if name == "bs" else 1):
        notes.append(
            f"{label}: Errors cover {math.floor(1000 * overlap.coverage) / 10:g}% of the "
            "domain; nothing was extrapolated."
        )
    estimated = (
        _gaps({x: own[x] for x in free}, true, reference)
        if any(own[x] != true[x] for x in free)
        else {}
    )
    negative = derived.negative_share(candidate) if "g" in candidate else 0.0
    return Comparison(
        label, overlap, fields, _gaps(ours, theirs, reference), estimated, missing, negative, notes
    )


def distance_to_published(candidate: xr.Dataset) -> str | None:
    """At the bank's defaults, a remark on the authors' data, from the paper's scheme."""
    if candidate.attrs["model"] != "bank" or datasets.model_of(candidate) != Bank():
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MacropinnWarning)
        found = measure(candidate, fd.solve(Bank(), scheme="paper"), "")
    listed = ", ".join(f"{name} {tables.percent(found[name])}" for name in paper.FORWARD["bank"])
    return f"Distance to the authors' published solution, which is not converged: {listed}."
