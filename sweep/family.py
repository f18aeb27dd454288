"""A finished sweep as one lazy dataset."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..data import datasets, files, series
from ..data.mesh import evaluation_mesh, on_mesh
from ..models import InputError
from ..models.contract import POINT, TIME
from ..models.quadrature import Discrete
from .store import Store, box_around


def _field(path: Path | None, name: str, mesh: Sequence[np.ndarray]) -> np.ndarray:
    values = np.full([x.size for x in mesh], np.nan)
    if path is not None:
        with xr.open_dataset(path, engine="h5netcdf") as case:
            if name in case:
                # Regimes go by their order, since their values may be what is swept.
                pairs = zip(datasets.axes_of(case).values(), mesh, strict=True)
                mesh = [own if isinstance(own, Discrete) else x for own, x in pairs]
                values = on_mesh(case, name, mesh)
                for state, points in zip(datasets.states_of(case), np.ix_(*mesh), strict=True):
                    inside = (points >= float(case[state][0])) & (
                        points <= (top := float(case[state][-1])) + 1e-12 * abs(top)
                    )
                    values = np.where(inside, values, np.nan)
    return values


def _series(path: Path | None, name: str, dates: np.ndarray) -> np.ndarray:
    if path is not None:
        with xr.open_dataset(path, engine="h5netcdf") as case:
            if name in case:
                return series.at(case, name, dates)
    return np.full(dates.size, np.nan)


def _stated(path: Path | None, name: str) -> np.ndarray:
    if path is not None:
        with xr.open_dataset(path, engine="h5netcdf") as case:
            if name in case:
                return np.array(case[name].attrs.get("relative_uncertainty", np.nan), float)
    return np.array(np.nan)


def _with_stated_errors(
    index: xr.Dataset, paths: Sequence[Path | None], names: Sequence[str]
) -> xr.Dataset:
    for name in names:
        about = {"long_name": f"stated relative error of {name}, on the case's own grid"}
        stated = _stacked(partial(_stated, name=name), paths, ())
        index[f"{name}_relative_uncertainty"] = "case", stated, about
    return index


def _dates(paths: Sequence[Path | None], otherwise: np.ndarray) -> np.ndarray:
    """Those of the first case with the longest horizon, which crowd where things move."""
    found = []
    for path in filter(None, paths):
        with xr.open_dataset(path, engine="h5netcdf") as case:
            found.append(case[TIME].to_numpy())
        if found[-1][-1] >= otherwise[-1]:
            return found[-1]
    return max(found, key=max, default=otherwise)


def _as_stored(path: Path | None, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if path is None:
        return np.full(shape, np.nan)
    with xr.open_dataset(path, engine="h5netcdf") as case:
        return case[name].to_numpy().astype(float)


def _stacked(
    read: Callable[..., np.ndarray], paths: Sequence[Path | None], shape: tuple[int, ...]
) -> Any:
    import dask
    import dask.array

    return dask.array.stack(
        [dask.array.from_delayed(dask.delayed(read)(x), shape, float) for x in paths]
    )


def _with_points(index: xr.Dataset, paths: Sequence[Path | None]) -> xr.Dataset:
    """Each case has scattered points of its own focus, so the states vary by case too."""
    for first in filter(None, paths):
        with xr.open_dataset(first, engine="h5netcdf") as case:
            for name, x in case.data_vars.items():
                if POINT in x.dims:
                    read = partial(_as_stored, name=str(name), shape=x.shape)
                    about = {"long_name": x.attrs.get("long_name", name)}
                    index[name] = ("case", *x.dims), _stacked(read, paths, x.shape), about
        break
    return index


def open_family(folder: files.PathLike) -> xr.Dataset:
    """The index, and every field along `case` on one uniform mesh. Files are read only on demand.

    A field is NaN outside a case's own domain, and for a case with no solution. With more than
    three states, fields lie along `point`. With time, the dates are those of one of the cases.
    `NAME_relative_uncertainty` is a field's stated error, without that of reading it on the mesh.

    Args:
        folder: That of a finished sweep.

    Returns:
        A lazy dataset along `case` and the states.

    Example:
        >>> cases = sweep.grid({"coupon": [0.05, 0.06]})
        >>> _ = sweep.run(models.by_name("leland"), cases, "family", workers=1)
        >>> sweep.open_family("family")["v"].dims
        ('case', 'x')
    """
    store = Store(files.as_path(folder).resolve())
    if store.manifest.exists() and not store.index.exists():
        raise InputError(f"The sweep in {folder} has not finished. Run it again to complete it.")
    index = files.load(store.index)
    model = datasets.described(index)
    outline, states = model.outline, model.outline.states
    paths = [store.folder / Path(name).name if name else None for name in index["file"].to_numpy()]
    index = _with_stated_errors(index, paths, outline.fields)
    if outline.is_scattered:
        return _with_points(index, paths)
    # The first release stored no box, and swept only models that can be rebuilt here.
    box = datasets.recorded(index, "box") or box_around(
        model, index[list(model.parameter_table)].to_dataframe().to_dict("records")
    )
    for state, end in outline.free_ends.items():
        box[state] = box[state][0], float(index[end].max()) if end in index else box[state][1]
    mesh = evaluation_mesh(outline, box)
    if outline.has_time:
        mesh[0] = _dates(paths, mesh[0])
    family = index.assign_coords(
        {
            x: (x, np.asarray(nodes), {"long_name": outline.label(x)})
            for x, nodes in zip(states, mesh, strict=True)
        }
    )
    for name in outline.fields:
        read, shape = partial(_field, name=name, mesh=mesh), tuple(x.size for x in mesh)
        about = {"long_name": outline.label(name)}
        family[name] = ("case", *states), _stacked(read, paths, shape), about
    for name in outline.series:
        read, about = partial(_series, name=name, dates=mesh[0]), {"long_name": outline.label(name)}
        family[name] = ("case", TIME), _stacked(read, paths, mesh[0].shape), about
    return family
