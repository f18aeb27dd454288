import cProfile
import pickle
import pstats
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest

import macropinn
from macropinn import pinn
from macropinn.pinn import stating

PACKAGE = Path(macropinn.__file__).parent
MAY_RUN = (
    # The drawn models have their own functions in the last two.
    *("pinn", "models", "problem", "numerics", "gallery", "suite/answers", "suite/signatures.py"),
    # They build a result, and measure its stated errors. None reads a file.
    *(f"data/{name}.py" for name in ("datasets", "distances", "error_maps", "mesh", "series")),
    "data/answers",
    "data/long_run.py",
    # It says which models the audit covers.
    "audit/api.py",
)
OUR_FOLDERS = [x.name for x in PACKAGE.iterdir() if (x / "__init__.py").exists()]
READERS = {"h5py", "h5netcdf", "netCDF4"}
"""They open files in C, where Python's audit hook does not see it."""
CODE = (".py", ".pyc", ".so", ".nbi", ".nbc")
"""The last two are Numba's compiled kernels."""
_logs = []


def _log_opened_files(event, arguments):
    if _logs and event == "open" and isinstance(arguments[0], str | Path):
        _logs[-1].append(str(arguments[0]))


sys.addaudithook(_log_opened_files)


def _is_forbidden(file, function):
    path = Path(file)
    if function == "<module>":
        return False
    if path.is_relative_to(PACKAGE) and path.relative_to(PACKAGE).parts[0] in OUR_FOLDERS:
        return not any(path.is_relative_to(PACKAGE / allowed) for allowed in MAY_RUN)
    return not READERS.isdisjoint(path.parts)


def _is_data(file):
    """Libraries that load late read their own files, and the system's."""
    is_libraries = file.startswith((sys.prefix, sys.base_prefix, "/proc", "/sys", "/dev"))
    is_code = file.endswith(CODE) or ".egg-info" in file
    return Path(file).is_file() and not (is_libraries or is_code)


@pytest.fixture
def equations_alone(monkeypatch):
    """Fails if the block reads a data file, or runs our code for solutions, by any route.

    The audit's meshes may run once training has ended, to state the errors.
    """

    def unprofiled(stating_errors, profile, recipe, weights, dataset):
        before = pickle.dumps(weights)
        profile.disable()
        found = stating_errors(recipe, weights, dataset)
        assert pickle.dumps(weights) == before
        profile.enable()
        return found

    @contextmanager
    def watched():
        _logs.append(opened := [])
        try:
            with cProfile.Profile() as profile, monkeypatch.context() as patch:
                on_a_mesh = partial(unprofiled, stating._on_a_mesh, profile)
                patch.setattr(stating, "_on_a_mesh", on_a_mesh)
                # It returns nothing, and can only refuse a model.
                patch.setattr(stating, "require_determinacy", lambda recipe: None)
                yield
        finally:
            _logs.pop()
        ran = {
            file
            for file, _, function in pstats.Stats(profile).stats
            if _is_forbidden(file, function)
        }
        assert not (seen := sorted({*ran, *filter(_is_data, opened)})), f"The PINN used {seen}"

    return watched


@pytest.fixture
def resumes_exactly(tmp_path, steady_clock):
    """Checks that a run which is resumed again and again is the unbroken run."""

    def check(model, settings, least_legs):
        whole = pinn.Run(model, settings)
        whole.save(path := tmp_path / "run.npz")
        whole.train()
        # Each leg ends a few steps further, and so in another part of the schedule.
        seconds, legs = whole.state.total_steps * 0.02 / 6, 1
        while (resumed := pinn.load(path, model)).train(seconds, path) == "time_limit":
            legs += 1
        assert legs >= least_legs and resumed.state.history["loss"] == whole.state.history["loss"]
        ours, theirs = (x.dataset(errors=False) for x in (resumed, whole))
        names = (x for x in theirs.data_vars if "step" not in theirs[x].dims)
        assert all(ours[x].equals(theirs[x]) for x in names)
        return whole

    return check
