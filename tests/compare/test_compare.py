import csv
import io
from html.parser import HTMLParser

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
import xarray as xr

from macropinn import compare, fd
from macropinn.models import Bank, InputError, MacropinnWarning


@pytest.fixture
def rows(small_bank):
    return small_bank[["v", "g"]].to_dataframe().reset_index()


def test_errors_are_relative_l2_on_the_uniform_mesh(bank):
    mesh = {"e": np.linspace(0.01, 1.2, 400), "z": np.linspace(0.2, 10, 400)}
    graded = compare.errors(bank.assign(v=bank["v"] + 0.01, m=bank["m"] * 0.9), bank)
    assert graded["v"] == pytest.approx(0.01 * 400 / np.linalg.norm(bank["v"].interp(mesh)))
    assert graded["m"] == pytest.approx(0.1)
    assert "g_c" in graded.below_uncertainty() and "v" not in graded.below_uncertainty()
    assert "0.54%" in str(graded)


def write_mat_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T


@pytest.mark.parametrize(
    "kind", ["csv", "savetxt", "deepxde", "npz", "meshgrid", "mat", "mat73", "netcdf3", "netcdf4"]
)
def test_every_kind_of_file_gives_the_same_grade(kind, small_bank, rows, tmp_path):
    rows = rows.sample(frac=1, random_state=0).assign(v=lambda x: 1.02 * x.v, g=lambda x: 7 * x.g)
    grid = rows.set_index(["z", "e"]).sort_index().to_xarray()
    arrays = {name: grid[name].to_numpy() for name in "ezvg"}
    meshgrid = dict(zip("ez", np.meshgrid(arrays["e"], arrays["z"]), strict=True))
    suffix, write = {
        "csv": ("csv", rows.to_csv),
        "savetxt": ("txt", lambda path: np.savetxt(path, rows, header="e z v g")),
        "deepxde": ("dat", lambda path: np.savetxt(path, rows, header="x, y_true, y_pred")),
        "npz": ("npz", lambda path: np.savez(path, **arrays)),
        "meshgrid": ("npz", lambda path: np.savez(path, **arrays | meshgrid)),
        "mat": ("mat", lambda path: scipy.io.savemat(path, {"solution": arrays})),
        "mat73": ("mat", lambda path: write_mat_73(path, arrays)),
        "netcdf3": ("nc", lambda path: grid.rename(v="V").to_netcdf(path, engine="scipy")),
        "netcdf4": ("nc", lambda path: grid.sortby("z", ascending=False).to_netcdf(path)),
    }[kind]
    write(path := tmp_path / f"theirs.{suffix}")
    graded = compare.errors(path, small_bank, columns="e,z,v,g" if kind == "deepxde" else None)
    assert graded["v"] == pytest.approx(0.02) and graded["g_c"] < 1e-12 and graded.coverage == 1
    assert graded["mean_labor"] < 1e-3 and "m" not in graded


def test_square_arrays_need_their_orientation(bank):
    square = bank["v"].interp(e=np.linspace(0.01, 1.2, 200), z=np.linspace(0.2, 10, 200))
    arrays = {"e": square["e"].to_numpy(), "z": square["z"].to_numpy(), "v": square.to_numpy().T}
    with pytest.raises(InputError, match="ambiguous"):
        compare.errors(arrays, bank)
    graded = compare.errors(arrays, bank, axes="z,e")
    assert graded["v"] < 0.01 and graded.missing == ["g_c"]
    assert compare.errors(xr.Dataset({"v": square.T}), bank)["v"] == graded["v"]


def test_scattered_points_are_never_extrapolated(small_bank):
    rng = np.random.default_rng(0)
    e, z = (
        xr.DataArray(rng.uniform(*ends, 20_000), dims="point") for ends in ((0.01, 1.2), (5.1, 10))
    )
    with pytest.warns(MacropinnWarning, match="cover 49"):
        graded = compare.errors(
            pd.DataFrame({"e": e, "z": z, "v": small_bank["v"].interp(e=e, z=z)}), small_bank
        )
    assert graded["v"] < 0.01 and graded.coverage == pytest.approx(0.5, abs=0.01)


def test_clipped_mass_is_reported(rows, small_bank):
    rows.loc[rows.g == 0, "g"] = -0.01
    graded = compare.errors(rows, small_bank)
    assert graded["g_c"] < 1e-12 and 0.01 < graded.negative_mass < 0.1 and "clipped" in str(graded)


def test_functions_and_modules(bs, small_bank):
    def theirs(eta):
        return {
            "q": 1.01 * np.interp(eta, bs["eta"], bs["q"]),
            "θ": 1 / np.interp(eta, bs["eta"], bs["theta_hat"]),
        }

    graded = compare.errors(theirs, model="bs")
    assert graded["q"] == pytest.approx(0.01) and graded["theta_hat"] < 1e-12
    module = torch.nn.Linear(2, 1, bias=False)
    module.weight.data = torch.tensor([[1.0, 0.0]])
    assert compare.errors(module, small_bank)["v"] == pytest.approx(
        compare.errors(lambda z, e: e, small_bank)["v"]
    )
    assert module.training
    with pytest.raises(InputError, match="columns="):
        compare.errors(torch.nn.Linear(1, 2), bs)


def test_moments_of_a_foreign_bs_solution_come_from_its_fields(bs):
    graded = compare.errors({name: bs[name].to_numpy() for name in ("eta", "q", "theta_hat")}, bs)
    assert graded["mean_productivity"] < 1e-5 and graded["price_volatility"] < 1e-3


def test_other_models_are_refused_and_other_parameters_warn(bs, small_bank):
    with pytest.raises(InputError, match="solution of bs, not of bank"):
        compare.errors(bs, small_bank)
    with pytest.warns(MacropinnWarning, match=r"alpha \(0.32 against 0.3\)"):
        compare.errors(fd.solve(Bank(alpha=0.32), grid="100x50"), small_bank)


def test_the_gate(run, bs):
    (bs[["q"]] * 1.02).to_dataframe().to_csv("q.csv")
    for limit, status in (
        ("q=0.03", 0),
        ("q=0.01", 1),
        ("3%", 0),
        ("0.01", 1),
        ("psi=1", 2),
        ("qq=1", 2),
        ("q=nan", 2),
    ):
        assert run("compare q.csv --model bs --max-error", limit).status == status
    assert (
        run("compare q.csv --model bs --set sigma=0.1 --json").json["candidates"][0]["fields"]["q"]
        > 0.03
    )


def test_labels_stay_text_everywhere(bs, tmp_path):
    label = r"=<script>alert(1)</script> $\bad{|&%_"
    graded = compare.compare_all([bs, bs], bs, labels=[label, "second"])
    compare.report(graded, tmp_path / "page.html", folder=tmp_path, command="macropinn compare <x>")
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda *tag: tags.append(tag), texts.append
    parser.feed((tmp_path / "page.html").read_text())
    assert "script" not in dict(tags) and label in texts and "macropinn compare <x>" in texts
    links = [
        value for _, attributes in tags for name, value in attributes if name in ("src", "href")
    ]
    assert links and all(link.startswith("data:") for link in links)
    header = next(csv.reader(io.StringIO((tmp_path / "errors.csv").read_text())))
    assert header[1] == f"'{label}, error (%)"
    assert (
        r"&lt;script&gt;alert(1)&lt;/script&gt; \$\\bad{\|&amp;%\_"
        in (tmp_path / "errors.md").read_text()
    )
    assert r"\$\textbackslash{}bad\{\textbar{}\&\%\_" in (tmp_path / "errors.tex").read_text()
    assert (tmp_path / "fields_2.pdf").read_bytes().startswith(b"%PDF")


class Slope(torch.nn.Module):
    """The derivative of x^2 / 2 in the first state, by autograd and in float32."""

    def __init__(self, count):
        super().__init__()
        self.first, self.noise = torch.nn.Linear(count, 1, bias=False), torch.nn.Dropout()
        self.first.weight.data = torch.eye(1, count)

    def forward(self, x):
        area = (self.noise(self.first(x)) ** 2 / 2).sum()
        return torch.autograd.grad(area, x, create_graph=True)[0][:, :1]


def test_modules_in_float32_in_a_lambda_and_with_autograd(bs, small_bank):
    one, two = Slope(1), Slope(2)
    for reference, name, plain, candidates in [
        (bs, "q", lambda eta: eta, [one, lambda x: one(x), one.forward]),
        (
            small_bank,
            "v",
            lambda e, z: e,
            [two, lambda x: two(x), lambda e, z: two(torch.cat([e, z], 1))],
        ),
    ]:
        expected = compare.errors(plain, reference)[name]
        for candidate in candidates:
            assert compare.errors(candidate, reference)[name] == pytest.approx(expected, rel=1e-5)
    assert one.noise.training and one.first.weight.dtype == torch.float32
