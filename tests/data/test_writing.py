"""Nothing is lost: full disks, permissions, links and the home folder."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from macropinn import data, estimate
from macropinn.models import BrunnermeierSannikov

FULL_DISK = """
import resource
from macropinn import data, models
solution = data.reference("bs")
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
for write, name in [(data.save, "a.nc"), *((data.export, f"a.{x}") for x in ("csv", "npz", "mat"))]:
    try:
        write(solution, name)
    except models.InputError as error:
        print(error)
"""


def test_a_full_disk_is_an_error_that_keeps_the_old_files(tmp_path):
    old = {tmp_path / f"a.{x}": x for x in ("nc", "csv", "csv.json", "npz", "mat")}
    for path, text in old.items():
        path.write_text(text)
    done = subprocess.run(
        [sys.executable, "-c", FULL_DISK], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.count("The old file is kept. Free some space") == 4 and not done.stderr
    assert {path: path.read_text() for path in tmp_path.iterdir()} == old


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_overwriting_keeps_permissions_and_links(bs, tmp_path, mode):
    (target := tmp_path / "kept.nc").touch()
    target.chmod(mode)
    (link := tmp_path / "link.nc").symlink_to(target.name)
    data.save(bs, link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == mode
    assert data.load(target).identical(bs)


def test_a_tilde_is_the_home_folder(run, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(home := tmp_path / "home"))
    for line in (
        "solve bs --output=~/x.nc",
        "export ~/x.nc --output=~/x.csv",
        "compare ~/x.csv --reference=~/x.nc --params=~/x.nc",
        "models leland --output=~/mine.py",
        "models ~/mine.py:model",
    ):
        assert run(line).status == 0
    assert {x.name for x in home.iterdir()} == {"x.nc", "x.csv", "x.csv.json", "mine.py"}
    assert not (tmp_path / "~").exists() and data.load("~/x.nc").model == "bs"
    (home / "mine.py").write_text("# my own work")
    assert run("models leland --output=~/mine.py").status == 2


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.array, torch.tensor])
def test_targets_may_be_any_librarys_numbers(kind):
    given = {"price_volatility": {"value": kind(0.5), "se": kind(0.25)}}
    targets = estimate.read_targets(given, BrunnermeierSannikov())
    assert targets.values == {"price_volatility": 0.5} and targets.covariance[0, 0] == 1 / 16
