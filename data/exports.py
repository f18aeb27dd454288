"""Writing a solution as CSV, npz or mat, in a way that reads back whole."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import xarray as xr

from ..models import InputError
from . import datasets, files
from .sources import METADATA, sidecar


def _digest(arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode() + (np.ascontiguousarray(arrays[name], "<f8") + 0.0).tobytes())
    return digest.hexdigest()


def export(dataset: xr.Dataset, path: files.PathLike) -> list[Path]:
    """Write the fields in the format that the suffix names, and return the files written.

    Scalars, parameters and uncertainties go inside an npz or mat file, and beside a CSV file.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".npz", ".mat"):
        raise InputError(
            f"Cannot export to '{Path(path).name}': end the name in .csv, .npz or .mat."
        )
    states = datasets.states_of(dataset)
    names = [
        str(name) for name, x in dataset.data_vars.items() if states and set(x.dims) == set(states)
    ]
    if not names:
        raise InputError(
            "Only a solution with fields can be exported; open this file with xarray instead."
        )
    axes = {state: dataset[state].to_numpy() for state in states}
    fields = {name: dataset[name].transpose(*states).to_numpy() for name in names}
    scalars = datasets.scalars_of(dataset)
    described = {str(name): dataset[name].attrs for name in (*fields, *scalars)}
    contents = {
        "attributes": dataset.attrs,
        "scalars": scalars,
        "variables": described,
        "digest": _digest(axes | fields),
    }
    metadata = json.dumps(contents, default=lambda number: number.tolist(), indent=1)
    if suffix == ".csv":
        files.require_writable(sidecar(path))
    with files.atomic(path) as temporary, temporary.open("wb") as file:
        if suffix == ".csv":
            dataset[names].to_dataframe(states).reset_index().to_csv(
                file, index=False, lineterminator="\n"
            )
        else:
            arrays: dict[str, Any] = axes | fields | scalars | {METADATA: metadata}
            np.savez_compressed(file, **arrays) if suffix == ".npz" else scipy.io.savemat(
                file, arrays, do_compression=True
            )
    if suffix != ".csv":
        return [Path(path)]
    files.write(sidecar(path), metadata)
    return [Path(path), sidecar(path)]


def _contents(metadata: str | None) -> dict[str, Any]:
    try:
        contents = json.loads(metadata or "")
        attributes = dict(contents["attributes"])
    except (ValueError, KeyError, TypeError):
        return {}
    files.require_known_format(attributes, "This export")
    return contents


def stored_parameters(metadata: str | None, model_name: str) -> dict[str, float]:
    attributes = _contents(metadata).get("attributes", {})
    return json.loads(attributes["parameters"]) if attributes.get("model") == model_name else {}


def restore(
    metadata: str | None, axes: dict[str, np.ndarray], fields: dict[str, np.ndarray]
) -> xr.Dataset | None:
    """The dataset that was exported, or None if its numbers have been changed since."""
    contents = _contents(metadata)
    if not contents or contents.get("digest") != _digest(axes | fields):
        return None
    variables: dict[str, Any] = {
        name: (tuple(axes), x, contents["variables"][name]) for name, x in fields.items()
    }
    variables |= {
        name: ((), x, contents["variables"][name]) for name, x in contents["scalars"].items()
    }
    return xr.Dataset(variables, coords=axes, attrs=contents["attributes"])
