"""A candidate's errors against a reference."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import xarray as xr

from ..data import datasets, distances
from ..data.series import response_uncertainty_of
from ..data.text import find_name
from ..models import InputError, catalog
from ..models.errors import require_choice
from .overlap import Overlap


class Alarm(str):
    """A note that the errors may not mean what they seem to. Python users get it as a warning."""


class Gap(NamedTuple):
    """One scalar in two solutions.

    Args:
        candidate: The candidate's value.
        reference: The reference's value.
        error: Their relative distance, as a fraction.

    Example:
        >>> leland = models.by_name("leland")
        >>> graded = compare.errors(pinn.solve(leland), fd.solve(leland))
        >>> round(graded.scalars["exit_threshold"].reference, 4)
        0.5324
    """

    candidate: float
    reference: float
    error: float
    """Relative, as a fraction."""


@dataclass(frozen=True, eq=False, repr=False)
class Grades(Mapping[str, float]):
    """Relative errors by name: `grades["v"]`."""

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
    series: dict[str, float] = field(default_factory=dict)
    """Of the variables along time: NAME for its level, and NAME_response for its moves."""
    along_lags: dict[str, float] = field(default_factory=dict)
    """Under aggregate risk: of NAME_impulse and NAME_autocorrelation."""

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
        return (
            self.fields
            | self.series
            | self.along_lags
            | {name: gap.error for name, gap in (self.scalars | self.parameters).items()}
        )

    def __getitem__(self, name: str) -> float:
        return self._errors()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._errors())

    def __len__(self) -> int:
        return len(self._errors())

    def reference_uncertainty(self) -> dict[str, float]:
        """Relative, by field and scalar."""
        stated = datasets.uncertainty_of(self.reference)
        scalars = {
            name: stated[name] / datasets.size_of(self.reference, name, gap.reference)
            for name, gap in self.scalars.items()
            if name in stated
        }
        return (
            datasets.field_uncertainty_of(self.reference)
            | response_uncertainty_of(self.reference)
            | scalars
        )

    def stated_errors(self) -> dict[str, float]:
        """What one of our networks estimates its own relative errors to be."""
        if self.candidate.attrs.get("method") != "pinn":
            return {}
        stated = distances.graded(self.candidate) | response_uncertainty_of(self.candidate)
        return {name: x for name, x in stated.items() if name in self}

    def below_uncertainty(self) -> list[str]:
        """The errors that are too small for this reference to measure."""
        return [
            name
            for name, limit in self.reference_uncertainty().items()
            if self.get(name, math.inf) < limit
        ]

    def paper_errors(self) -> dict[str, float]:
        """The paper's errors in the same experiment, if it ran this one."""
        model = datasets.described(self.reference)
        if model.published is None or model != catalog.by_name(model.name):
            return {}
        return dict(model.published.errors.get(tuple(sorted(self.parameters)), {}))

    def exceeded(self, limits: Mapping[str, float]) -> dict[str, float]:
        """The limits that are broken; the name "" stands for every graded field.

        A limit on something ungraded is an error, never a pass.
        """
        limits = (
            dict.fromkeys(self.fields or self.series, limits[""]) | dict(limits)
            if "" in limits
            else limits
        )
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
            "stated": self.stated_errors(),
            "paper": self.paper_errors(),
            "warnings": self.notes,
        } | {k: x for k, x in (("series", self.series), ("along_lags", self.along_lags)) if x}
