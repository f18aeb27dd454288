"""Files of Julia, Octave and torch, a MATLAB workspace's own names, and labels in other scripts."""

import argparse
import collections
import os
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from macropinn import compare, data, fd, models
from macropinn.compare import drawing

PLANE = models.Diffusion(
    states={"x": (0, 1), "y": (0, 1)}, volatility={"x": 0.2, "y": 0.1}, payoff=1, discount=0.1
)
X, Y = np.linspace(0, 1, 9), np.linspace(0, 1, 5)
ARRAYS = {"x": X, "y": Y, "v": X[:, None] + 3 * Y}


def assert_holds_the_plane(path, tolerance=1e-12, **options):
    found = data.read_solution(path, PLANE, **options)
    assert float(abs(found["v"] - found["x"] - 3 * found["y"]).max()) <= tolerance


@pytest.mark.parametrize(
    "header", [b"HDF5-based Julia Data Format, version 0.2.0", b"Julia data file"]
)
@pytest.mark.parametrize("flat", [False, True])
def test_julia_stores_arrays_by_columns(header, flat, tmp_path):
    stored = (Y[:, None] + 3 * Y).T
    with h5py.File(path := tmp_path / "s.dat", "w", userblock_size=512) as file:
        file["x"], file["y"], file["v"] = Y, Y, stored.ravel() if flat else stored
    with path.open("r+b") as file:
        file.write(header)
    assert_holds_the_plane(path, axes=["x", "y"])


def test_octaves_hdf5_files(root):
    """Octave 7.3 wrote them. One has a range and a square field, and the other a struct."""
    assert_holds_the_plane(root / "tests/fixtures/foreign/octave.h5", axes=["x", "y"])
    assert_holds_the_plane(root / "tests/fixtures/foreign/octave_struct.mat", 1e-6)


class History(dict):
    pass


class Steps(list):
    pass


class Payload:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.parametrize("is_zip", [True, False])
@pytest.mark.parametrize("protocol", [2, 4, 5])
@pytest.mark.parametrize(
    "kind", [torch.tensor, np.asfortranarray, lambda x: torch.nn.Parameter(torch.tensor(x))]
)
def test_a_torch_file_may_hold_anything_beside_its_arrays(
    is_zip, protocol, kind, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (loop := []).append(loop)
    others = [collections.defaultdict(list, loss=[1.0]), collections.deque([1]), {1, 2}, loop]
    others += [History(a=1), Steps([1]), argparse.Namespace(a=1), torch.nn.Linear(1, 1), Payload()]
    contents = {"run": History({k: kind(x) for k, x in ARRAYS.items()}), **dict(enumerate(others))}
    torch.save(contents, "t.pt", pickle_protocol=protocol, _use_new_zipfile_serialization=is_zip)
    assert_holds_the_plane("t.pt")
    assert not os.path.exists("ran")


def test_views_sparse_tensors_and_short_floats(tmp_path):
    x, y, v = map(torch.tensor, ARRAYS.values())
    for own in (torch.cat([v, v]).T.contiguous().T[9:], v.to_sparse(), v.bfloat16(), v.half()):
        torch.save({"x": x, "y": y, "v": own}, tmp_path / "t.pt")
        assert_holds_the_plane(tmp_path / "t.pt")


def test_a_torch_file_with_arrays_of_either_numpy(tmp_path):
    torch.save(ARRAYS, tmp_path / "two.pt")
    with (
        zipfile.ZipFile(tmp_path / "two.pt") as new,
        zipfile.ZipFile(tmp_path / "one.pt", "w") as old,
    ):
        for name in new.namelist():
            old.writestr(name, new.read(name).replace(b"numpy._core", b"numpy.core"))
    assert_holds_the_plane(tmp_path / "one.pt")


@pytest.mark.parametrize("is_zip", [True, False])
def test_a_saved_network_is_refused(is_zip, tmp_path):
    torch.save(torch.nn.Linear(2, 1), tmp_path / "t.pt", _use_new_zipfile_serialization=is_zip)
    with pytest.raises(models.InputError, match="holds a network"):
        data.read_solution(tmp_path / "t.pt", PLANE)


def test_the_usual_scripts_names_are_read_and_other_short_ones_are_noted(tmp_path):
    model = models.by_name("aiyagari")
    solved = fd.solve(model.replace(alpha=0.36, delta=0.08, a_max=15))
    arrays = {"a": solved["a"].values[:, None], "z": solved["z"].values, "V": solved["v"].values}
    scipy.io.savemat(
        path := tmp_path / "a.mat", arrays | {"al": 0.36, "d": 0.08, "amax": 15, "gam": 3}
    )
    with pytest.warns(models.MacropinnWarning, match=r"alpha \(from al\) = 0.36"):
        graded = compare.errors(path, model=model)
    assert graded["v"] < 1e-9 and any("gam = 3 is not taken for" in x for x in graded.notes)


@pytest.mark.parametrize("name", ["file", "allow_pickle"])
def test_an_npz_export_takes_any_name(name, tmp_path):
    model = models.by_name("leland")
    solution = fd.solve(model.copy_with(define={**model.define, name: lambda x: x * x}))
    data.export(solution, tmp_path / "a.npz")
    assert np.load(tmp_path / "a.npz")[name] == pytest.approx(solution["x"].values ** 2)


def test_a_label_in_chinese_is_drawn_in_a_font_that_has_it():
    if not any(FT2Font(x).get_char_index(ord("财")) for x in font_manager.findSystemFonts()):
        pytest.skip("No installed font has Chinese.")
    figure, axes = drawing.panels(1, 1)
    axes[0, 0].set_xlabel("财富 a")
    assert drawing.render(figure, "pdf").startswith(b"%PDF")
    with warnings.catch_warnings(action="error"):
        figure.savefig(os.devnull, format="png")
