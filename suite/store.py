"""A folder of scores. Each finished case has a file, so that a stopped run can go on.

cases/METHOD/method.json             the digests of the method and of macropinn
cases/METHOD/FAMILY.SEED.json        an outcome; FAMILY.SEED.respelled.json for its spelling
"""

import json
from dataclasses import asdict
from pathlib import Path
from urllib.parse import quote

from .. import __version__
from ..data import datasets, files
from ..models import InputError
from ..sweep import parcels
from .attempts import Task
from .known import Errors
from .methods import Method
from .outcomes import Outcome


class Store:
    def __init__(self, folder: files.PathLike) -> None:
        self.folder = files.as_path(folder)

    def _folder_of(self, method: Method) -> Path:
        return self.folder / "cases" / quote(method.name, safe="").replace(".", "%2E")

    def _path(self, method: Method, task: Task) -> Path:
        stem = f"{task.family.replace(':', '-')}.{task.seed}" + ".respelled" * task.is_respelled
        return self._folder_of(method) / f"{stem}.json"

    def claim(self, method: Method) -> None:
        """Start on a method here, or make sure that the stored cases are this very method's."""
        manifest = files.require_writable(self._folder_of(method) / "method.json")
        release, _ = parcels.standalone()
        identity = {"method": method.digest, "macropinn": release()}
        if not manifest.exists():
            header = {"format_version": datasets.FORMAT_VERSION, "package_version": __version__}
            return files.write(manifest, json.dumps(header | identity))
        try:
            stored = dict(json.loads(manifest.read_text(encoding="utf-8")))
        except (ValueError, TypeError):
            raise InputError(f"{manifest} is damaged. Choose another folder.") from None
        files.require_known_format(stored, str(manifest))
        if changed := [name for name, x in identity.items() if stored.get(name) != x]:
            raise InputError(
                f"{self.folder} holds scores of {method.name} from other code: the "
                f"{' and '.join(changed)} changed since. Choose another folder, or delete "
                f"{manifest.parent}."
            )

    def put(self, method: Method, task: Task, outcome: Outcome) -> None:
        files.write(self._path(method, task), json.dumps(asdict(outcome)))

    def get(self, method: Method, task: Task, time_limit: float | None) -> Outcome | None:
        """None if the case is missing, cannot be read, or was stopped and now has more time."""
        try:
            stored = json.loads(self._path(method, task).read_text(encoding="utf-8"))
            errors = {name: Errors(*x) for name, x in stored["errors"].items()}
            outcome = Outcome(**stored | {"errors": errors})
        except (OSError, ValueError, TypeError, KeyError, AttributeError):
            return None
        has_more_time = time_limit is None or time_limit > outcome.seconds
        return None if outcome.ending == "timed_out" and has_more_time else outcome
