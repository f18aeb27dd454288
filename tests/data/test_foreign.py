"""Other tools' files. Each holds q or v with a planted error of 2%."""

import bz2
import gzip
import json
import lzma
import os
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch
import xarray as xr

from macropinn import compare, data, estimate, sweep
from macropinn.data import files
from macropinn.models import BrunnermeierSannikov, InputError, MacropinnWarning

BS, PLANTED = BrunnermeierSannikov(), pytest.approx(0.02, abs=1e-3)


@pytest.fixture
def line(bs):
    eta = np.linspace(1e-6, float(bs["eta_star"]), 1500)
    return {"eta": eta, "q": 1.02 * bs["q"].interp(eta=eta).to_numpy()}


def mat(path, **variables):
    scipy.io.savemat(path, variables)


def hdf5(path, **variables):
    with h5py.File(path, "w") as file:
        for name, values in variables.items():
            file[name.replace("__", "/")] = values


def octave(path, eta, q):
    def block(name, kind, about, values=()):
        return (
            f"# name: {name}\n# type: {kind}\n{about}" + "".join(f" {x}\n" for x in values) + "\n"
        )

    step = eta[1] - eta[0]
    blocks = [
        block("eta", "double_range", f"# base, limit, increment\n{eta[0]} {eta[-1]} {step}\n"),
        block("old", "cell", "# rows: 1\n# columns: 1\n"),
        block("<cell-element>", "scalar struct", "# ndims: 2\n 1 1\n# length: 1\n"),
        block("sigma", "scalar", "0.5\n"),
        block("title", "sq_string", "# elements: 1\n# length: 3\nabc\n"),
        block("out", "scalar struct", "# ndims: 2\n 1 1\n# length: 1\n"),
        block("q", "matrix", f"# rows: {q.size}\n# columns: 1\n", q),
    ]
    path.write_text("# Created by Octave 9.1.0\n" + "".join(blocks))


def printed(style):
    def write(path, eta, q):
        rows = (f"{style.format(x)},{style.format(y)}\n" for x, y in zip(eta, q, strict=True))
        path.write_text("eta,q\n" + "".join(rows))

    return write


def packed(compress):
    return lambda path, **x: path.write_bytes(compress(pd.DataFrame(x).to_csv().encode()))


def workbook(path, **columns):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"run": [1, 2], "loss": [0.1, 0.01]}).to_excel(book, sheet_name="log")
        pd.DataFrame(columns).to_excel(book, sheet_name="out", startrow=2, startcol=1, index=False)
        pd.DataFrame(
            [["Volatility", "σ", 0.03, 2014]], columns=["About", "Symbol", "Value", "Year"]
        ).to_excel(book, sheet_name="calibration")
        pd.DataFrame({"moment": ["price_volatility"], "value": [0.04], "se": [0.002]}).to_excel(
            book, sheet_name="targets", index=False
        )


def frame(eta, q):
    return pd.DataFrame(np.c_[eta, q][1:])


CLUTTER = {
    "A": scipy.sparse.eye(200_000, format="csc"),
    "inner": {"tol": 1e-6},
    "outer": {"tol": 1e-4},
    "r": "a remark",
    "e": np.array([1, "x"], object),
    "a": np.arange(5.0),
    "Q": np.ones((3, 3)),
    "Delta": 1000.0,
    "q_": np.ones(1500),
    "eta_star": np.arange(4.0),
}
WRITERS = {
    "clutter.mat": lambda path, **x: mat(path, **x, **CLUTTER, q_old=x["q"] * 1.001),
    "nested.mat": lambda path, **x: mat(path, run={"solution": x}, copy=x),
    "objects.npz": lambda path, **x: np.savez(path, **x, options={"a": 1}, rho=np.array([{}])),
    "group.h5": lambda path, eta, q: hdf5(path, out__eta=eta, out__q=q, log__eta=eta[:9], note="x"),
    "packed.nc": lambda path, eta, q: xr.Dataset({"q": ("eta", q)}, {"eta": eta}).to_netcdf(
        path, group="out", encoding={"q": {"dtype": "i4", "scale_factor": 1e-7, "_FillValue": -1}}
    ),
    "octave.mat": octave,
    "records.npy": lambda path, **x: np.save(path, pd.DataFrame(x).to_records(index=False)),
    "tensors.pt": lambda path, eta, q: torch.save(
        {
            "eta": eta,
            "q": torch.tensor(q[:, None], requires_grad=True),
            "net": torch.nn.Linear(1, 1),
        },
        path,
    ),
    "lists.json": lambda path, **x: path.write_text(json.dumps(pd.DataFrame(x).to_dict("list"))),
    "out.csv.gz": packed(gzip.compress),
    "out.csv.bz2": packed(bz2.compress),
    "out.csv.xz": packed(lzma.compress),
    "out.csv.zip": lambda path, **x: pd.DataFrame(x).to_csv(path),
    "book.xlsx": workbook,
    "tensor.csv": printed('"tensor([{}], dtype=torch.float64, grad_fn=<SelectBackward0>)"'),
    "numpy.csv": printed("np.float64({})"),
    "brackets.csv": printed("[{}]"),
    "first_row.csv": lambda path, **x: (
        pd.DataFrame(x)
        .assign(eta_star=pd.Series([x["eta"][-1]]), sigma=pd.Series([0.025]), a="text")
        .to_csv(path, index=False)
    ),
    "truth.csv": lambda path, **x: (
        pd.DataFrame(x)
        .assign(
            q_true=x["q"] / 1.02,
            q_pred_error=0.02,
            q_upper=1.1 * x["q"],
            seq=x["q"] * 1.01,
            q_eta=np.gradient(x["q"]),
        )
        .to_csv(path)
    ),
}
UNNAMED = {
    "numbered.csv": lambda path, **x: frame(**x).to_csv(path, index=False),
    "indexed.csv": lambda path, **x: frame(**x)[2:].to_csv(path),
    "numbered.xlsx": lambda path, **x: frame(**x).to_excel(path, index=False),
    "columns.npy": lambda path, eta, q: np.save(path, np.c_[eta, q]),
    "rows.npz": lambda path, eta, q: np.savez(path, np.array([eta, q])),
    "matrix.pt": lambda path, eta, q: torch.save(torch.tensor(np.c_[eta, q]), path),
}


@pytest.mark.filterwarnings("ignore:.*cover 99")
@pytest.mark.parametrize("name", WRITERS | UNNAMED)
def test_the_planted_error_is_found(name, line, bs, tmp_path):
    (WRITERS | UNNAMED)[name](path := tmp_path / name, **line)
    graded = compare.errors(path, bs, columns="eta,q" if name in UNNAMED else None)
    assert graded["q"] == PLANTED and data.model_of(graded.candidate) == BS
    assert graded.candidate["q"].min() > 0.4 and graded.candidate["q"][0] < 0.9
    assert ("eta_star" in graded.candidate) == (name == "first_row.csv")


def test_a_variable_that_is_not_needed_does_not_count(line, bs, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_ARRAY_BYTES", 100_000)
    for name, write in {"a.mat": mat, "a.h5": hdf5, "a.npz": np.savez}.items():
        write(tmp_path / name, **line, history=np.zeros(20_000), e=np.zeros(20_000))
        assert compare.errors(tmp_path / name, bs)["q"] == PLANTED
        write(tmp_path / name, eta=np.arange(20_000), q=np.zeros(20_000))
        with pytest.raises(InputError, match="limit"):
            compare.errors(tmp_path / name, bs)


def test_only_exact_names_and_aliases_are_parameters_and_what_is_typed_wins(run, line):
    def used(options, **scalars):
        mat("w.mat", **line, **scalars)
        done = run(f"compare w.mat --model bs --json {options}")
        return done.json["candidates"][0]["fields"]["q"], done.err

    error, said = used("", a=0.11, a_=0.05, delta_=0.08, Delta=0.04, SIGMA=0.2)
    assert error == PLANTED and "a = 0.11, a_low (from a_) = 0.05, delta_low (from" in said
    assert "Delta = 0.04 is not taken" in said
    error, said = used("", sigma=0.1)
    assert error > 0.03 and "taken from it: sigma = 0.1" in said
    error, said = used("--set sigma=0.025", sigma=0.1)
    assert error == PLANTED and "the values that you gave are used" in said
    with pytest.warns(MacropinnWarning, match="values that you gave"):
        assert compare.errors("w.mat", model=BS.replace(sigma=0.025))["q"] == PLANTED
    assert data.model_of(data.read_solution(line | {"σ": 0.1}, BS)).sigma == 0.1
    own = run("compare bs.nc --set sigma=0.1 --json")
    assert own.json["candidates"][0]["fields"]["q"] > 0.01 and "sigma (0.025 against" in own.err


@pytest.mark.parametrize(
    ("write", "flag", "decided"),
    [
        (lambda eta, q: {"eta": eta, "q": q / 1.02, "q_pred": q}, "--columns", "q=q_pred"),
        (lambda eta, q: {"eta": eta, "q": q / 1.02, "prediction": q}, "--columns", "q=prediction"),
        (lambda eta, q: {"eta": eta, "q_true": q / 1.02, "qNN": q}, "--columns", "q=qNN"),
        (
            lambda eta, q: {
                "fd": {"eta": eta, "q": q / 1.02, "psi": q},
                "nn": {"eta": eta, "q": q},
            },
            "--columns",
            "q=nn.q",
        ),
        (lambda **x: x | {"new": {"rho": 0.06}, "old": {"rho": 0.07}}, "--set", "rho=0.06"),
    ],
)
def test_two_readings_stop_and_name_the_flag_that_decides(run, line, write, flag, decided):
    mat("w.mat", **write(**line))
    stopped = run("compare w.mat --model bs")
    assert stopped.status == 2 and flag in stopped.err
    done = run(f"compare w.mat --model bs --json {flag} {decided}")
    assert done.json["candidates"][0]["fields"] == {"q": PLANTED}


def test_one_table_may_hold_both_sides(run, line):
    pd.DataFrame(line).assign(q_mine=line["q"], q=line["q"] / 1.02).to_csv("t.csv")
    assert run("compare t.csv --model bs").status == 2
    for columns in ("q=q_mine", "eta,_,q"):
        done = run(f"compare t.csv --reference t.csv --columns {columns} --json")
        assert done.json["candidates"][0]["fields"]["q"] == PLANTED


def test_columns_reach_the_reference_only_if_it_has_no_names(line, tmp_path):
    eta, q = line.values()
    np.savetxt(ours := tmp_path / "test.dat", np.c_[eta, q])
    for header, rows, own in [
        ("q eta", np.c_[q / 1.02, eta], None),
        ("", np.c_[eta, q / 1.02], None),
        ("", np.c_[q / 1.02, eta], "q,eta"),
    ]:
        np.savetxt(theirs := tmp_path / "reference.dat", rows, header=header)
        assert compare.errors(ours, theirs, columns="eta,q", reference_columns=own)["q"] == PLANTED


@pytest.mark.parametrize("shape", [(60, 60), (60, 30), (31, 60)])
def test_flattened_arrays_and_meshes(shape, small_bank, tmp_path):
    e, z = np.linspace(0.01, 1.2, shape[0]), np.linspace(0.2, 10, shape[1])
    v = small_bank["v"].interp(e=e, z=z).to_numpy()
    E, Z = np.meshgrid(e, z)
    layouts = [
        ("a.mat", {"v": v.ravel("F")}, "e,z"),
        ("a.mat", {"v": v.T.ravel("F")}, "z,e"),
        ("a.npz", {"v": v.ravel()}, "e,z"),
        ("a.mat", {"E": E, "Z": Z, "V": v.T}, None),
        ("a.mat", {"E": E**2, "Z": Z, "v": v}, "e,z" if shape[0] == shape[1] else None),
        ("a.mat", {"e": E, "z": Z, "v": v.T.ravel("F")}, None),
    ]
    if shape[0] != shape[1]:
        layouts += [("a.mat", {"v": v.ravel()}, "e,z"), ("a.npz", {"v": v.ravel("F")}, "e,z")]
    for name, arrays, axes in layouts:
        (mat if name == "a.mat" else np.savez)(tmp_path / name, **{"e": e, "z": z} | arrays)
        np.testing.assert_array_equal(data.read_solution(tmp_path / name, axes=axes)["v"], v)
    mat(tmp_path / "a.mat", e=e, z=z, v=v.ravel("F"))
    with pytest.raises(InputError, match="--axes"):
        data.read_solution(tmp_path / "a.mat")


def test_a_workbook_holds_parameters_and_targets_too(run, line, tmp_path):
    workbook(path := tmp_path / "book.xlsx", **line)
    assert data.read_parameters(path, BS) == {"sigma": 0.03}
    assert estimate.read_targets(path, BS).covariance[0, 0] == pytest.approx(4e-6)
    with pd.ExcelWriter(path, mode="a") as book:
        pd.DataFrame(line).assign(q=line["q"] / 1.02).to_excel(book, sheet_name="exact")
        pd.DataFrame({"a": [0.1, 0.12]}).to_excel(book, sheet_name="cases")
    assert sweep.table(f"{path}:cases", BS) == [{"a": 0.1}, {"a": 0.12}]
    stopped = run("compare book.xlsx")
    assert stopped.status == 2 and "--sheet" in stopped.err
    done = run("compare book.xlsx --sheet out --reference book.xlsx:exact --json")
    assert done.json["candidates"][0]["fields"]["q"] == PLANTED
    assert "Did you mean 'out'" in run("compare book.xlsx:outt").err


class Payload:
    def __init__(self, marker):
        self.marker = str(marker)

    def __reduce__(self):
        return os.mkdir, (self.marker,)


@pytest.mark.parametrize("name", ["a.pt", "a.npy", "a.npz", "a.pkl"])
def test_no_code_in_a_file_runs(name, tmp_path):
    contents, path = {"eta": Payload(tmp_path / "ran")}, tmp_path / name
    {
        "a.pt": lambda: torch.save(contents, path),
        "a.npy": lambda: np.save(path, contents),
        "a.npz": lambda: np.savez(path, **contents),
        "a.pkl": lambda: pd.to_pickle(contents, path),
    }[name]()
    with pytest.raises(InputError):
        data.read_solution(path, BS)
    assert not (tmp_path / "ran").exists()


def test_unread_formats_and_damage_are_named(line, tmp_path):
    (path := tmp_path / "a.nc").write_bytes(b"CDF\x05" + bytes(100))
    for read in (data.load, data.read_solution):
        with pytest.raises(InputError, match="CDF-5.*nccopy"):
            read(path)
    for name in ("out.csv.gz", "book.xlsx", "tensors.pt", "group.h5", "clutter.mat"):
        WRITERS[name](path := tmp_path / name, **line)
        path.write_bytes(path.read_bytes()[:3000])
        with pytest.raises(InputError, match="damaged"):
            data.read_solution(path, BS)
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", "a,0.1\n" * 2_000_000)
    with pytest.raises(InputError, match="unpacks past the limit of 10 MB"):
        data.read_parameters(path, BS)


def test_a_packed_dataset_keeps_its_parameters(root, tmp_path):
    (path := tmp_path / "a.nc.gz").write_bytes(
        gzip.compress((root / "tests/fixtures/format_1/bank.nc").read_bytes())
    )
    assert data.model_of(data.read_solution(path)).alpha == 0.32


def test_a_gate_can_ask_for_coverage(run, line):
    pd.DataFrame(line)[750:].to_csv("half.csv")
    gate = "compare half.csv --model bs --max-error 0.05"
    assert (done := run(gate)).status == 0 and "--min-coverage" in done.err
    assert (done := run(gate, "--min-coverage", "40%")).status == 0 and "--min" not in done.err
    assert run(gate, "--min-coverage", "0.95").status == 1
    assert run("compare half.csv --min-coverage 0.95").status == 1
    assert run(gate, "--min-coverage", "95").status == 2
