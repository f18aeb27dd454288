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
from ..models import InputError, Shipped


@dataclass(frozen=True, eq=False)
class Targets:
    values: dict[str, float]
    covariance: np.ndarray | None = None
    """In the order of `values`."""
    true_parameters: dict[str, float] = field(default_factory=dict)
    """Known if a solved dataset gave the moments. The estimators never see them."""

    def __post_init__(self) -> None:
        for name, value in self.values.items():
            if not np.isfinite(value) or value == 0:
                raise InputError(f"The target {name} = {value} must be finite and not zero.")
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

    def whitening(self) -> np.ndarray:
        """W such that |W gaps|^2 is the GMM objective: efficient if it can be, else relative."""
        if self.covariance is None:
            return np.diag(1 / np.abs(self.vector))
        return np.linalg.inv(np.linalg.cholesky(self.covariance))

    def select(self, names: Sequence[str]) -> "Targets":
        chosen = list(
            by_valid_name(dict.fromkeys(names), self.values, "moment among the targets", "moments")
        )
        positions = [list(self.values).index(name) for name in chosen]
        covariance = (
            None if self.covariance is None else self.covariance[np.ix_(positions, positions)]
        )
        return Targets(
            {name: self.values[name] for name in chosen}, covariance, self.true_parameters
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


def _from_entries(entries: dict[str, Any], model: Shipped, where: str) -> Targets:
    entries = take_section(entries, model, ("targets", "moments"), where)
    stated = next(
        (entries.pop(key) for key in list(entries) if find_name(key, ("covariance", "cov"))), None
    )
    rows: dict[str, dict[str, float]] = {}
    for name, entry in by_valid_name(
        entries, model.moment_names, f"{model.name} moment", where
    ).items():
        parts = entry if isinstance(entry, Mapping) else {"value": entry}
        parts = by_valid_name(
            dict(parts), [*COLUMN_ROLES, *model.moment_names], f"part of {name}", where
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


def read_targets(source: TargetSource, model: Shipped) -> Targets:
    """Targets from a TOML, JSON or CSV file, a dict like the TOML, or a solved dataset."""
    if isinstance(source, Targets):
        for name in source.values.keys() - set(model.moment_names):
            raise InputError(
                f"{name} is not a moment of {model.name}; those are "
                f"{', '.join(model.moment_names)}."
            )
        return source
    if isinstance(source, str | os.PathLike):
        if Path(source).suffix.lower() != ".nc":
            return _from_entries(
                read_named(source, model.moment_names, f"{model.name} moment"), model, str(source)
            )
        source = files.load(source)
    if not isinstance(source, xr.Dataset):
        return _from_entries(dict(source), model, "The targets")
    if source.attrs.get("model") != model.name:
        raise InputError(
            f"The targets are a solution of {source.attrs.get('model')}, not of {model.name}."
        )
    datasets.require_variables(source, model.moment_names, "An estimate")
    if source[model.moment_names[0]].ndim:
        raise InputError("The targets must be one solution, not a sweep's index.")
    return Targets(
        {name: float(source[name]) for name in model.moment_names},
        None,
        datasets.recorded(source, "parameters"),
    )
