"""Writing a solution as CSV, npz or mat, in a way that reads back whole."""

import hashlib
import json
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from ...models import InputError, Model
from .. import datasets, files
from ..text import spelt_out
from .shelf import METADATA
from .sources import sidecar


def _digest(arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        values = np.where(np.isnan(arrays[name]), np.nan, arrays[name] + 0.0)
        digest.update(name.encode() + np.ascontiguousarray(values, "<f8").tobytes())
    return digest.hexdigest()


def _write_mat(file: BinaryIO, arrays: dict[str, Any]) -> None:
    """MATLAB's names are ASCII, so Greek letters are spelt out."""
    import scipy.io

    plain = {spelt_out(name): values for name, values in arrays.items()}
    if len(plain) < len(arrays) or not all(x.isascii() and x[0] != "_" for x in plain):
        raise InputError(f"MATLAB cannot hold all of the names {list(arrays)}. Use .npz or .csv.")
    scipy.io.savemat(file, plain, do_compression=True)


def _write_npz(file: BinaryIO, arrays: dict[str, Any]) -> None:
    """`np.savez` takes the names as keywords, so it could not hold one such as "file"."""
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)


def export(dataset: xr.Dataset, path: files.PathLike) -> list[Path]:
    """Write the fields in the format that the suffix names, and return the files written.

    Scalars, parameters and uncertainties go inside an npz or mat file, and beside a CSV file.

    Args:
        dataset: A solution.
        path: A name that ends in .csv, .npz or .mat.

    Returns:
        The paths of the files that were written.

    Example:
        >>> solution = fd.solve(models.by_name("leland"))
        >>> [path.name for path in data.export(solution, "leland.csv")]
        ['leland.csv', 'leland.csv.json']
    """
    suffix = (path := files.as_path(path)).suffix.lower()
    if suffix not in (".csv", ".npz", ".mat"):
        raise InputError(f"Cannot export to '{path.name}': end the name in .csv, .npz or .mat.")
    dataset = datasets.without_vectors(dataset)
    (axes, fields, scalars), series = datasets.answer_of(dataset)[:3], datasets.series_of(dataset)
    if not fields:
        raise InputError(
            "Only a solution with fields can be exported; open this file with xarray instead."
        )
    described = {str(name): dataset[name].attrs for name in (*fields, *series, *scalars)}
    contents = {
        "attributes": dataset.attrs,
        "scalars": scalars,
        "variables": described,
        "digest": _digest({**axes, **fields, **series}),
    }
    metadata = json.dumps(contents, default=lambda number: number.tolist(), indent=1)
    written = [path, sidecar(path)] if suffix == ".csv" else [path]
    with ExitStack() as stack:
        # Neither file replaces its old one before both are whole.
        for other in written[1:]:
            stack.enter_context(files.atomic(other)).write_text(metadata, "utf-8")
        file = stack.enter_context(stack.enter_context(files.atomic(path)).open("wb"))
        arrays: dict[str, Any] = {**axes, **fields, **series, **scalars, METADATA: metadata}
        if suffix == ".csv":
            table = dataset[[*fields, *series]].to_dataframe(list(axes)).reset_index()
            table.to_csv(file, index=False, lineterminator="\n", na_rep="nan")
        elif suffix == ".npz":
            _write_npz(file, arrays)
        else:
            _write_mat(file, arrays)
    return written


def _contents(metadata: str | None) -> dict[str, Any]:
    try:
        contents = json.loads(metadata or "")
        attributes = dict(contents["attributes"])
    except (ValueError, KeyError, TypeError):
        return {}
    files.require_known_format(attributes, "This export")
    return contents


def stored_parameters(metadata: str | None, model: Model) -> dict[str, float]:
    attributes = _contents(metadata).get("attributes", {})
    if "model" not in attributes or not model.may_be_called(attributes["model"]):
        return {}
    return {
        k: x for k, x in json.loads(attributes["parameters"]).items() if k in model.parameter_table
    }


def restore(
    metadata: str | None, axes: dict[str, np.ndarray], fields: dict[str, np.ndarray]
) -> xr.Dataset | None:
    """The dataset that was exported, or None if its numbers have been changed since.

    Any series are among the `fields`.
    """
    contents = _contents(metadata)
    if not contents or contents.get("digest") != _digest(axes | fields):
        return None
    variables: dict[str, Any] = {
        name: (tuple(axes)[: x.ndim], x, contents["variables"][name]) for name, x in fields.items()
    }
    variables |= {
        name: ((), x, contents["variables"][name]) for name, x in contents["scalars"].items()
    }
    return xr.Dataset(variables, coords=axes, attrs=contents["attributes"])
