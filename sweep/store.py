"""A sweep's folder: sweep.json, a file for each case, and index.nc."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from ..data import datasets, files
from ..models import InputError, Model
from ..models.contract import Answer, Box
from ..problem import fingerprint

CONVERGED = "converged"
INDEX_NAMES = ("case", "status", "reason", "file")

Outcome = dict[str, Any]
"""A case's status and reason, and if it has a solution, its box, scalars and uncertainty."""


def outcome_of(dataset: xr.Dataset) -> Outcome:
    return {
        "status": CONVERGED if dataset.attrs["converged"] else "not_converged",
        "reason": " ".join(datasets.recorded(dataset, "warnings"))
        or ("" if dataset.attrs["converged"] else dataset.attrs["stop_reason"]),
        "scalars": datasets.scalars_of(dataset),
        "uncertainty": datasets.uncertainty_of(dataset),
        "box": {x: (nodes[0], nodes[-1]) for x, nodes in datasets.axes_of(dataset).items()},
    }


def box_around(model: Model, cases: Iterable[Mapping[str, float]]) -> Box:
    """The least box that holds every case's."""
    ends = np.array([list(model.replace(**case).outline.box.values()) for case in cases])
    lows, highs = ends[..., 0].min(axis=0).tolist(), ends[..., 1].max(axis=0).tolist()
    return dict(zip(model.outline.states, zip(lows, highs, strict=True), strict=True))


class Store:
    def __init__(self, folder: files.PathLike) -> None:
        self.folder = files.as_path(folder)
        self.manifest, self.index = self.folder / "sweep.json", self.folder / "index.nc"

    def dataset_path(self, case: int) -> Path:
        return self.folder / f"case_{case:05d}.nc"

    def claim(self, identity: dict[str, Any], digests: list[fingerprint.Digests]) -> None:
        """Start a sweep here, or make sure that the one here is the same.

        `digests` are those of the model in some of the cases. A folder that has none gets them.
        """
        files.require_writable(self.manifest)
        identity = json.loads(json.dumps(identity, default=lambda x: np.asarray(x).tolist()))
        if self.manifest.exists():
            try:
                stored = dict(json.loads(self.manifest.read_text(encoding="utf-8")))
            except (ValueError, TypeError):
                raise InputError(f"{self.manifest} is damaged. Choose another folder.") from None
            files.require_known_format(stored, str(self.manifest))
            if differing := [name for name, x in identity.items() if stored.get(name) != x]:
                raise InputError(
                    f"{self.folder} holds a different sweep (other "
                    f"{' and '.join(differing)}). Choose another folder."
                )
            pairs = zip(digests, stored.get(fingerprint.KEY, ()), strict=False)
            if edited := dict.fromkeys(x for pair in pairs for x in fingerprint.edits(*pair)):
                raise InputError(
                    f"{self.folder} holds a different sweep, of another model: they differ in "
                    f"{', '.join(edited)}. Choose another folder."
                )
        elif self.index.exists() or any(self.folder.glob("case_*")):
            raise InputError(
                f"{self.folder} holds cases of a different sweep, with no sweep.json. Choose "
                "another folder."
            )
        else:
            stored = {"format_version": datasets.FORMAT_VERSION, "package_version": __version__}
            stored |= identity
        if not self.manifest.exists() or (any(digests) and fingerprint.KEY not in stored):
            files.write(self.manifest, json.dumps(stored | {fingerprint.KEY: digests}))
        for leftover in self.folder.glob(f".*{files.PARTIAL}"):
            leftover.unlink(missing_ok=True)

    def put(self, case: int, outcome: Outcome, contents: bytes | None) -> None:
        """A solution's file, or a note of why there is none."""
        if contents is None:
            files.write(self.dataset_path(case).with_suffix(".json"), json.dumps(outcome))
        else:
            files.write(self.dataset_path(case), contents)

    def get(self, case: int) -> Outcome | None:
        """A finished case's outcome; None if it is missing or cannot be read."""
        path = self.dataset_path(case)
        try:
            if not path.exists():
                return dict(json.loads(path.with_suffix(".json").read_text(encoding="utf-8")))
            with xr.open_dataset(path, engine="h5netcdf") as dataset:
                return outcome_of(dataset)
        except (OSError, ValueError, KeyError):
            return None

    def write_index(
        self, model: Model, cases: list[dict[str, float]], outcomes: list[Outcome], method: str
    ) -> xr.Dataset:
        index = datasets.assemble(model, Answer({"case": np.arange(len(cases))}, {}, {}))
        for name, parameter in model.parameter_table.items():
            index[name] = (
                "case",
                [case.get(name, parameter.value) for case in cases],
                {"long_name": parameter.about or name},
            )
        for part, suffix in (("scalars", ""), ("uncertainty", "_uncertainty")):
            for name in dict.fromkeys(
                name for outcome in outcomes for name in outcome.get(part, ())
            ):
                values = [outcome.get(part, {}).get(name, np.nan) for outcome in outcomes]
                index[name + suffix] = (
                    "case",
                    values,
                    {"long_name": model.outline.label(name) + suffix.replace("_", ", ")},
                )
        texts = {name: [outcome[name] for outcome in outcomes] for name in ("status", "reason")}
        texts["file"] = [
            self.dataset_path(k).name * ("scalars" in outcome) for k, outcome in enumerate(outcomes)
        ]
        for name, column in texts.items():
            index[name] = ("case", np.array(column, object), {"long_name": name})
        box = box_around(model, cases)
        for state in model.outline.moving:
            ends = [outcome["box"][state] for outcome in outcomes if "box" in outcome]
            box[state] = (np.min(ends), np.max(ends)) if ends else box[state]
        files.save(datasets.record(index, method=method, box=box), self.index)
        return index
