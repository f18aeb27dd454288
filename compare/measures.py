"""The distance between a candidate solution and a reference."""

import math
import warnings
from collections.abc import Mapping

import xarray as xr

from .. import fd
from ..data import datasets, long_run, series
from ..data.foreign.solutions import another_model
from ..data.mesh import relative_l2
from ..models import InputError, MacropinnWarning, catalog
from ..models.contract import LAG
from ..problem import fingerprint
from . import derived, tables
from .grades import Alarm, Gap, Grades
from .overlap import Overlap, has_field


class Comparison(Grades):
    """What `errors` returns: relative errors by name, as in `comparison["v"]`.

    Printing it gives the tables.

    Args:
        label: The candidate's name in tables.
        overlap: The two solutions, on the part of the domain that they share.
        fields: The relative L2 error of each field.
        scalars: A `Gap` for each scalar.
        parameters: For an estimate, a `Gap` for each parameter.
        missing: The fields that were not graded, because one side lacks them.
        negative_mass: The share of the candidate's mass that was negative.
        notes: Caveats, as sentences.
        series: The errors of the paths in time, and of their responses.
        along_lags: Under aggregate risk, those of impulses and autocorrelations.

    Example:
        >>> leland = models.by_name("leland")
        >>> graded = compare.errors(pinn.solve(leland), fd.solve(leland))
        >>> graded["v"] < 1e-6, graded.missing
        (True, [])
    """

    def __repr__(self) -> str:
        sheets = tables.of_comparisons([self])
        return "\n\n".join([*(table.text() for table in sheets), *self.notes])


def _gaps(
    ours: Mapping[str, float], theirs: Mapping[str, float], reference: xr.Dataset
) -> dict[str, Gap]:
    return {
        name: Gap(ours[name], x, abs(ours[name] - x) / datasets.size_of(reference, name, x))
        for name, x in theirs.items()
        if name in ours
    }


def _paths(candidate: xr.Dataset, reference: xr.Dataset) -> dict[str, float]:
    """The errors in the level of each series, and in the response of those that have one."""
    found = {}
    for name in (x for x in datasets.series_of(reference) if x in datasets.series_of(candidate)):
        errors = series.distance(candidate, reference, name)
        found[name] = errors.relative
        if series.responds(reference, name):
            found[name + series.RESPONSE] = errors.response
    return found


def _along_lags(candidate: xr.Dataset, reference: xr.Dataset) -> dict[str, float]:
    """Under aggregate risk: the largest gap of each impulse and autocorrelation, over its peak."""
    found = {}
    for name in long_run.along_lags(reference):
        if name in long_run.along_lags(candidate) and series.responds(
            reference, name.rpartition("_")[0]
        ):
            right = reference[name]
            gap = abs(candidate[name].interp({LAG: right[LAG]}) - right).max()
            found[name] = float(gap / (abs(right).max() or 1.0))
    return found


def _caveats(solution: xr.Dataset, label: str) -> list[str]:
    notes = datasets.recorded(solution, "warnings")
    if not solution.attrs.get("converged", 1) and not any("not converge" in note for note in notes):
        notes.append(f"It did not converge ({solution.attrs.get('stop_reason')}).")
    if "g" in solution and not (solution["g"] > 0).any():
        notes.append("Its g is nowhere positive.")
    elif "g" in solution and (share := derived.negative_share(solution)) > 1e-12:
        notes.append(f"Negative mass of {tables.percent(share)} of the total was clipped from g.")
    alarms = datasets.recorded(solution, "alarms")
    return [(Alarm if note in alarms else str)(f"{label}: {note}") for note in notes]


def _mismatches(candidate: xr.Dataset, reference: xr.Dataset, free: list[str]) -> list[str]:
    """The ways in which the two solve different problems."""
    ours, theirs = datasets.described(candidate), datasets.described(reference)
    own, true = ours.to_dict(), theirs.to_dict()
    differing = [
        f"{x} ({own[x]:g} against {true[x]:g})"
        for x in own
        if x in true and x not in free and not math.isclose(own[x], true[x], rel_tol=1e-9)
    ]
    if differing:
        return [f"Its parameters differ from the reference's: {', '.join(differing)}."]
    if own == true and (roles := fingerprint.differences(ours, theirs)):
        return [f"Its model's functions differ from the reference's: {', '.join(roles)}."]
    if own.keys() != true.keys():
        return [f"It solves {ours.name}, whose parameters differ from those of {theirs.name}."]
    return []


def measure(candidate: xr.Dataset, reference: xr.Dataset, label: str) -> Comparison:
    """Compare two datasets of one model."""
    model, candidates_model = datasets.described(reference), datasets.described(candidate)
    if not model.matches(candidates_model):
        raise another_model(label, candidates_model, model)
    candidate = derived.with_series(candidate, reference)
    reference = derived.with_series(reference, candidate)
    overlap, paths = Overlap(candidate, reference, label), _paths(candidate, reference)
    wanted = [
        x
        for x in model.outline.graded
        if has_field(candidate, x) or has_field(reference, x) or x not in model.outline.optional
    ]
    graded = [x for x in wanted if has_field(candidate, x) and has_field(reference, x)]
    if not (graded or paths):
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
    is_estimate = datasets.is_estimate(candidate)
    free = [str(x) for x in candidate["parameter"].to_numpy() if x in true] if is_estimate else []
    notes += [Alarm(f"{label}: {note}") for note in _mismatches(candidate, reference, free)]
    if missing := [x for x in wanted if x not in graded]:
        notes.append(f"{label}: Not graded, because one side is missing it: {', '.join(missing)}.")
    # A free end is itself an unknown, so two good solutions end a little apart.
    if overlap.coverage < (0.999 if model.outline.free_ends or model.outline.moving else 1):
        share = math.floor(1000 * overlap.coverage) / 10
        notes.append(
            Alarm(f"{label}: Errors cover {share:g}% of the domain; nothing was extrapolated.")
        )
    estimated = (
        _gaps({x: own[x] for x in free}, true, reference)
        if any(own[x] != true[x] for x in free)
        else {}
    )
    negative = derived.negative_share(candidate) if "g" in candidate else 0.0
    return Comparison(
        label,
        overlap,
        fields,
        _gaps(ours, theirs, reference),
        estimated,
        missing,
        negative,
        notes,
        paths,
        _along_lags(candidate, reference),
    )


def distance_to_published(candidate: xr.Dataset) -> str | None:
    """A remark on the authors' data, where that is at these parameters and is not converged."""
    model = datasets.described(candidate)
    if not (model.published and model.published.options and model == catalog.by_name(model.name)):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MacropinnWarning)
        found = measure(candidate, fd.solve(model, **model.published.options), "")
    listed = ", ".join(f"{x} {tables.percent(found[x])}" for x in model.published.errors[()])
    return f"Distance to the authors' published solution, which is not converged: {listed}."
