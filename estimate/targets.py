"""Target moments, with their errors if they have any."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ..data import datasets, files
from ..data.named_values import (
    COLUMN_ROLES,
    by_valid_name,
    number_of,
    read_named,
    require_name,
    take_section,
)
from ..data.text import find_name
from ..models import InputError, Model


@dataclass(frozen=True, eq=False)
class Targets:
    """The moments that an estimate is to match.

    Args:
        values: Each moment's target.
        covariance: Of the targets, in the same order, if it is known.
        true_parameters: Those of the solution that gave the targets, if one did.
        scales: What a gap is relative to, for a target near zero.

    Example:
        >>> estimate.Targets({"r": 0.03}, covariance=np.array([[1e-6]])).vector
        array([0.03])
    """

    values: dict[str, float]
    covariance: np.ndarray | None = None
    """In the order of `values`."""
    true_parameters: dict[str, float] = field(default_factory=dict)
    """Known if a solved dataset gave the moments. The estimators never see them."""
    scales: dict[str, float] = field(default_factory=dict)
    """What a gap is relative to, where the target is too near zero for that."""

    def __post_init__(self) -> None:
        for name, value in self.values.items():
            scaled = value != 0 or name in self.scales or self.covariance is not None
            if not (np.isfinite(value) and scaled):
                raise InputError(
                    f"The target {name} = {value} must be finite, and not zero unless it has a "
                    "standard error."
                )
        if self.covariance is None:
            return
        matrix, count = np.asarray(self.covariance, float), len(self.values)
        if matrix.shape != (count, count):
            raise InputError(
                f"The covariance must be {count} by {count}, in the order {', '.join(self.values)}."
            )
        with np.errstate(all="ignore"):
            correlation = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
        symmetric = np.isfinite(correlation).all() and np.allclose(
            correlation, correlation.T, atol=1e-6
        )
        if not symmetric or np.linalg.eigvalsh(correlation).min() < 1e-12:
            raise InputError("The covariance must be finite, symmetric and positive definite.")
        object.__setattr__(self, "covariance", matrix)

    @property
    def vector(self) -> np.ndarray:
        return np.array(list(self.values.values()))

    @property
    def sizes(self) -> np.ndarray:
        """What each gap is relative to. Within its error of zero, a target takes that scale."""
        sizes = np.array([self.scales.get(name, abs(x)) for name, x in self.values.items()])
        errors = 0 if self.covariance is None else np.sqrt(self.covariance.diagonal())
        return np.where(sizes > errors, sizes, 100 * errors)

    def whitening(self) -> np.ndarray:
        """W such that `|W gaps|^2` is the GMM objective: efficient if it can be, else relative."""
        if self.covariance is None:
            return np.diag(1 / self.sizes)
        return np.linalg.inv(np.linalg.cholesky(self.covariance))

    def distance(self, moments: np.ndarray) -> float:
        """The GMM objective."""
        return float(np.square(self.whitening() @ (moments - self.vector)).sum())

    def select(self, names: Sequence[str]) -> "Targets":
        chosen = list(
            by_valid_name(dict.fromkeys(names), self.values, "moment among the targets", "moments")
        )
        positions = [list(self.values).index(name) for name in chosen]
        covariance = (
            None if self.covariance is None else self.covariance[np.ix_(positions, positions)]
        )
        return Targets(
            {name: self.values[name] for name in chosen},
            covariance,
            self.true_parameters,
            self.scales,
        )


TargetSource: TypeAlias = Targets | Mapping[str, Any] | xr.Dataset | files.PathLike


def _matrix(stated: Any, names: list[str], where: str) -> np.ndarray:
    """A list of rows in the targets' order, or {moments = [...], matrix = [...]}."""
    order = names
    if isinstance(stated, Mapping):
        stated = by_valid_name(dict(stated), ("moments", "matrix"), "key of the covariance", where)
        order = [
            require_name(name, names, "moment among the targets", where)
            for name in stated.get("moments", names)
        ]
        stated = stated.get("matrix")
    try:
        matrix = np.array([[number_of(x, f"{where}, covariance") for x in row] for row in stated])
        positions = [order.index(name) for name in names]
    except InputError:
        raise
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (len(names),) * 2:
        raise InputError(
            f"{where}: the covariance must be {len(names)} by {len(names)}, for {', '.join(names)}."
        )
    return matrix[np.ix_(positions, positions)]


def _from_entries(entries: dict[str, Any], model: Model, where: str) -> Targets:
    entries = take_section(entries, model, ("targets", "moments"), where)
    stated = next(
        (entries.pop(key) for key in list(entries) if find_name(key, ("covariance", "cov"))), None
    )
    rows: dict[str, dict[str, float]] = {}
    for name, entry in by_valid_name(
        entries, model.target_names, f"{model.name} moment", where
    ).items():
        parts = entry if isinstance(entry, Mapping) else {"value": entry}
        parts = by_valid_name(
            dict(parts), [*COLUMN_ROLES, *model.target_names], f"part of {name}", where
        )
        rows[name] = {
            part: number_of(x, f"{where}, {name}") for part, x in ({"value": ""} | parts).items()
        }
    names, errors = list(rows), np.array([row.get("se", np.nan) for row in rows.values()])
    given = np.array(["se" in row for row in rows.values()], bool)
    if not (np.isfinite(errors[given]).all() and (errors[given] > 0).all()):
        raise InputError(f"{where}: a standard error (se) must be a positive, finite number.")
    if stated is None and any(name in row for row in rows.values() for name in names):
        stated = [[row.get(name, "") for name in names] for row in rows.values()]
    covariance = None if stated is None else _matrix(stated, names, where)
    if covariance is not None and not np.allclose(
        errors[given] ** 2, covariance.diagonal()[given], rtol=0.02, atol=0
    ):
        raise InputError(
            f"{where}: the standard errors disagree with the covariance's diagonal. Give one "
            "of the two."
        )
    if covariance is None and given.any():
        if not given.all():
            raise InputError(
                f"{where}: {names[int(given.argmin())]} has no standard error (se). Give one "
                "for every moment, or for none."
            )
        covariance = np.diag(errors**2)
    return Targets({name: row["value"] for name, row in rows.items()}, covariance)


def read_targets(source: TargetSource, model: Model) -> Targets:
    """Targets from a TOML, JSON or CSV file, a dict like the TOML, or a solved dataset.

    Args:
        source: The file, the dict or the dataset.
        model: The model whose moments they are.

    Returns:
        The `Targets`, with their covariance if errors were given.

    Example:
        >>> given = {"exit_threshold": {"value": 0.45, "se": 0.5}}
        >>> estimate.read_targets(given, models.by_name("leland")).covariance
        array([[0.25]])
    """
    if model.outline.has_time and not model.target_names:
        raise InputError(
            f"{model.name} moves over time, and only a stationary model's moments can be targets."
        )
    if isinstance(source, Targets):
        for name in source.values.keys() - set(model.target_names):
            raise InputError(
                f"{name} is not a moment of {model.name}; those are "
                f"{', '.join(model.target_names)}."
            )
        return source
    if isinstance(source, str | os.PathLike):
        if Path(source).suffix.lower() != ".nc":
            return _from_entries(
                read_named(source, model.target_names, f"{model.name} moment"), model, str(source)
            )
        source = files.load(source)
    if not isinstance(source, xr.Dataset):
        return _from_entries(dict(source), model, "The targets")
    if not (files.is_ours(source) and model.matches(datasets.described(source))):
        raise InputError(
            f"The targets are a solution of {source.attrs.get('model')}, not of {model.name}."
        )
    if "case" in source.dims:
        raise InputError("The targets must be one solution, not a sweep's index.")
    scalars = datasets.scalars_of(source)
    values = {name: scalars[name] for name in model.target_names if name in scalars}
    datasets.require_variables(source, [] if values else model.target_names, "An estimate")
    scales = {name: datasets.size_of(source, name, x) for name, x in values.items()}
    return Targets(values, None, datasets.recorded(source, "parameters"), scales)
