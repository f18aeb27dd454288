import os
import subprocess
import sys
from shutil import copytree, ignore_patterns

import pytest

PROBE = """
from ..models import bs
from .core import compiled
from .core.kernels import kernel

compiled.allow(bs.probed)


@kernel()
def probe():
    return bs.probed()
"""


@pytest.fixture
def install(root, tmp_path):
    """A copy of the package, with a kernel that calls a function in another file."""
    skipped = ignore_patterns(".*", "out", "build", "tests", "__pycache__")
    package = copytree(root, tmp_path / "macropinn", ignore=skipped)
    (package / "fd/probe.py").write_text(PROBE)
    original = (package / "models/bs.py").read_text()

    def run(answer, **environment):
        (package / "models/bs.py").write_text(f"{original}\ndef probed():\n    return {answer}\n")
        script = "from macropinn.fd.probe import probe as p; print(p(), len(p.stats.cache_hits))"
        inherited = {k: x for k, x in os.environ.items() if k != "NUMBA_CACHE_DIR"}
        return subprocess.check_output(
            [sys.executable, "-B", "-c", script], cwd=tmp_path, env=inherited | environment
        ).split()

    return run


def test_a_change_in_another_file_reaches_a_cached_kernel(install, tmp_path):
    assert [install(1), install(1), install(2)] == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]
    assert len(list((tmp_path / "macropinn/fd/__pycache__/kernels").iterdir())) == 1


def test_kernels_run_where_nothing_can_be_written(install, tmp_path):
    # A file in a folder's place stops root too, which permissions do not.
    (blocked := tmp_path / "macropinn/fd/__pycache__").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert install(1, **nowhere) == [b"1", b"0"]
    assert not list(tmp_path.rglob("*.nbi"))
