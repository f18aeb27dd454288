import json
import runpy

import numpy as np
import pytest
import xarray as xr

from macropinn import compare, data, estimate, pinn, sweep
from macropinn.data import datasets, tables
from macropinn.models import Bank, BrunnermeierSannikov, InputError

BS = BrunnermeierSannikov()

SAVED_AS = {
    "clean": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: ("Résumé – März\n" + text).replace("\n", "\r\n").encode("cp1252"),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "spaces and decimal commas": lambda text: text.replace(",", "  ").replace(".", ",").encode(),
    "quoted": lambda text: (
        '"' + text.strip().replace(",", '","').replace("\n", '"\n"') + '"'
    ).encode(),
    "case and padding": lambda text: text.upper().replace(",", " , ").encode(),
    "greek": lambda text: greek(text).encode(),
    "greek code page": lambda text: greek(text).encode("cp1253"),
    "title": lambda text: ("Results of run 7, final\n\n" + text).encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n,,\n").encode(),
    "trailing commas": lambda text: text.replace("\n", ",\n").encode(),
    "index": lambda text: "".join(
        f"{k - 1 if k else ''},{line}\n" for k, line in enumerate(text.splitlines())
    ).encode(),
    "fortran": lambda text: text.replace("e-", "D-").encode(),
}


def greek(text):
    for name, letter in {"theta": "θ", "eta": "η", "psi": "ψ", "sigma": "σ", "alpha": "α"}.items():
        text = text.replace(name, letter)
    return text


@pytest.mark.parametrize("way", SAVED_AS)
def test_files_as_people_save_them(way, tmp_path):
    def saved(text):
        (tmp_path / "file.csv").write_bytes(SAVED_AS[way](text))
        return tmp_path / "file.csv"

    solution = data.read_solution(
        saved("eta,q,theta,psi\n1.0e-3,0.75,4.0,0.25\n0.2,1.125,2.0,0.5\n0.3,1.5,1.0,1.0\n")
    )
    assert [solution[x].to_numpy().tolist() for x in ("eta", "q", "theta_hat", "psi")] == [
        [0.001, 0.2, 0.3],
        [0.75, 1.125, 1.5],
        [0.25, 0.5, 1],
        [0.25, 0.5, 1],
    ]
    for text in ("name,value\nalpha,0.25\nsigma,7.5e-2\n", "alpha,sigma\n0.25,7.5e-2\n"):
        assert data.read_parameters(saved(text), Bank()) == {"alpha": 0.25, "sigma": 0.075}
    assert sweep.table(saved("alpha,c_f\n0.25,2.5e-2\n0.3,0.04\n"), Bank()) == [
        {"alpha": 0.25, "c_f": 0.025},
        {"alpha": 0.3, "c_f": 0.04},
    ]
    targets = estimate.read_targets(
        saved("moment,value,se\nmean_productivity,0.11,1.0e-3\nprice_volatility,0.04,0.002\n"), BS
    )
    assert targets.vector.tolist() == [
        0.11,
        0.04,
    ] and targets.covariance.diagonal() == pytest.approx([1e-6, 4e-6])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p.toml", "\ufeffα = 0.25\r\nC F = 2.5D-2\r\n"),
        ("p.toml", 'model = "bank"\n[parameters]\nalpha = 0,25\nc_f = 0.025 # fixed cost\n'),
        ("p.json", '{"Alpha": 0.25, "c_f": "0.025"}'),
        ("p.csv", "value,name\n0.25,alpha\n0.025,c_f\n"),
        ("p.txt", "alpha = 0.25\nc_f = 0.025\n"),
        ("p.csv", "alpha,0.25,labor share\nc_f,0.025,fixed cost\n"),
    ],
)
def test_parameter_files(name, text, tmp_path):
    (tmp_path / name).write_bytes(text.encode())
    assert data.read_parameters(tmp_path / name, Bank()) == {"alpha": 0.25, "c_f": 0.025}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("p.csv", "alhpa,0.25\nc_f,0.02\n", "line 1.*Did you mean 'alpha'"),
        ("p.csv", "name,value\nalpha,\nc_f,0.02\n", "line 2.*missing"),
        ("p.csv", "alpha,0,25\n", "line 1.*decimal commas"),
        ("p.csv", "alhpa,30%\nc_f,0.02\n", "line 1"),
        ("p.csv", "alpha,30%\nc_f,0.02\n", "line 1.*not a plain number"),
        ("p.csv", "beta_M\t1,000\n", "line 1.*thousands"),
        ("p.csv", "alpha;0,25\nbeta_M;1.000\n", "line 2.*thousands"),
        ("p.json", '{"alpha": 0.2, "α": 0.3}', "twice"),
        ("p.toml", "alpha = 0.2\nc_f\n", "line 2"),
        ("p.toml", 'model = "bs"\nsigma = 0.2', "model bs"),
    ],
)
def test_doubtful_parameter_files_name_the_cause(name, text, message, tmp_path):
    (tmp_path / name).write_bytes(text.encode())
    with pytest.raises(InputError, match=message):
        data.read_parameters(tmp_path / name, Bank())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("eta,q\n0.1,1\n\n0.2,nan\n", r"line 4 \(eta = 0.2\): q is NaN"),
        ("eta,q\n0.1,1\n#DIV/0!,1\n0.3,1\n", "line 3: '#DIV/0!'"),
        ("eta,q\n0.1,oops\n0.2,1\n", "line 2: 'oops'"),
        ("eta,q\n0,1,1,5\n0,2,1,6\n", "line 2: 4 values.*decimal commas"),
        ("eta q psi\n0.1 1 1\n0.2 1\n0.3 1 1\n", "line 3: 2 values"),
        ("eta;q\n0,1;1.234\n0,2;1,5\n", "line 2.*thousands"),
        ("eta,q\n0.1,1\n0.2,1\n0.1,2\n", "line 4.*comes twice"),
        ("eta,q,Q\n0.1,1,1\n0.2,1,2\n", "both 'q' and 'Q'"),
        ("0.1,1\n0.2,1\n", "--columns"),
        ("e,z,v\n0.1,1,1\n0.2,2,1\n", "solution of bank, not of bs"),
        ("", "empty"),
    ],
)
def test_doubtful_tables_name_the_cause(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        data.read_solution(tmp_path / "t.csv", BS)


def test_columns_may_rename_a_header_but_not_contradict_it(tmp_path):
    (tmp_path / "t.csv").write_text("q,eta,theta\n1,0.1,0.5\n2,0.2,1\n")
    renamed = data.read_solution(tmp_path / "t.csv", columns="q,eta,theta_hat")
    assert renamed["theta_hat"][0] == 0.5
    with pytest.raises(InputError, match="line 1: the header puts eta in another column"):
        data.read_solution(tmp_path / "t.csv", columns="eta,q,theta")


def test_limits_on_size_are_stated(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(tables.MAX_TABLE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 400 MB"):
        data.read_solution(tmp_path / "huge.csv")


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
@pytest.mark.parametrize("name", ["bank", "bs"])
def test_exports_read_back_with_zero_error(run, name, suffix):
    assert run(f"export {name}.nc -o out.{suffix}").status == 0
    graded = compare.errors(f"out.{suffix}", f"{name}.nc")
    assert set(graded.values()) == {0} and graded.keys() >= data.scalars_of(graded.reference).keys()


def test_an_edited_export_does_not_keep_its_old_moments(small_bank, tmp_path):
    data.export(small_bank, tmp_path / "out.npz")
    arrays = dict(np.load(tmp_path / "out.npz"))
    np.savez(tmp_path / "out.npz", **arrays | {"g": arrays["g"] * arrays["z"] ** 3})
    assert compare.errors(tmp_path / "out.npz", small_bank)["mean_productivity"] > 0.01


def test_a_dataset_can_be_saved_over_its_own_file(bs, tmp_path):
    data.save(bs, path := tmp_path / "a.nc")
    with xr.open_dataset(path) as opened:
        opened.to_netcdf(tmp_path / "b.nc")
        data.save(opened, path)
    assert data.load(path).identical(bs) and data.load(tmp_path / "b.nc").identical(bs)


def test_a_failed_write_keeps_the_old_file(bs, tmp_path):
    data.save(bs, path := tmp_path / "a.nc")
    with pytest.raises(TypeError):
        data.save(bs.assign_attrs(broken=object()), path)
    assert data.load(path).identical(bs) and list(tmp_path.iterdir()) == [path]


def test_truncated_and_newer_files_get_clear_messages(bs, tmp_path):
    data.save(
        bs.assign_attrs(format_version=datasets.FORMAT_VERSION + 1), path := tmp_path / "a.nc"
    )
    with pytest.raises(InputError, match="newer"):
        data.load(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="truncated"):
        data.load(path)


def test_files_of_format_1_open(root):
    folder = root / "tests/fixtures/format_1"
    solution = data.load(folder / "bank.nc")
    assert data.model_of(solution) == Bank(alpha=0.32) and solution["v"].shape == (40, 20)
    assert set(compare.errors(folder / "bank.npz", solution).values()) == {0}
    assert estimate.summary(data.load(folder / "estimate.nc"))["estimates"]["a"] == pytest.approx(
        0.11, rel=1e-3
    )
    assert sweep.open_family(folder / "sweep")["v"][0].mean().compute() > 0.6
    assert data.read_parameters(folder / "parameters.toml", Bank()) == {
        "alpha": 0.32,
        "beta_M": np.inf,
    }
    assert estimate.read_targets(folder / "targets.toml", BS).covariance[0, 1] == 1e-8


@pytest.mark.parametrize("version", [1, 2])
def test_the_checkpoints_of_the_papers_models_open(root, version):
    folder = root / f"tests/fixtures/format_{version}"
    for name, (points, expected) in json.loads((folder / "evaluations.json").read_text()).items():
        found = pinn.load(folder / name).evaluate(**points)
        assert {field: float(found[field]) for field in expected} == pytest.approx(expected)


@pytest.mark.parametrize("version", [1, 2])
def test_a_declared_models_files_open(root, version):
    folder = root / f"tests/fixtures/format_{version}"
    declared = runpy.run_path(str(folder.parent / "declared.py"))
    for name, stored in json.loads((folder / "declared_evaluations.json").read_text()).items():
        found = pinn.load(folder / f"declared_{name}.npz", declared[name]).evaluate(**stored["at"])
        for field, expected in stored["fields"].items():
            assert found[field] == pytest.approx(expected, rel=1e-7, abs=1e-10)
    unfinished = pinn.load(folder / "declared_firms_unfinished.npz", declared["firms"])
    assert unfinished.stop_reason == "interrupted"
    unfinished.train()
    for solution in (unfinished.dataset(), *folder.glob("declared_firms.nc")):
        assert compare.errors(solution, model=declared["firms"])["v"] < 1e-3


FORMS = [
    *("many", "line_with_prices", "general_with_exit", "general_in_two_states", "box_with_exit"),
    *("system_in_two_states", "transition_with_prices"),
]


def stored_run(root, name):
    """A checkpoint of format 2, and what it gave when it was stored."""
    folder = root / "tests/fixtures/format_2"
    stored = json.loads((folder / "forms_evaluations.json").read_text())[name]
    model = runpy.run_path(str(folder.parent / "declared.py"))[stored["model"]]
    return pinn.load(folder / f"{name}.npz", model), stored


@pytest.mark.parametrize("name", [x + ending for x in FORMS for ending in ("", "_unfinished")])
def test_a_checkpoint_of_each_form_gives_the_same_values(root, name):
    run, stored = stored_run(root, name)
    found = run.evaluate(**stored["at"])
    for field, expected in stored["fields"].items():
        assert found[field] == pytest.approx(expected, rel=1e-6, abs=1e-8), field
    for price, expected in stored.get("prices", {}).items():
        path = run.dataset(errors=False)[price]
        found = path.interp(t=stored["at"]["t"]) if path.dims else path
        assert found.to_numpy() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", FORMS)
def test_an_unfinished_checkpoint_of_each_form_goes_on_training(root, name):
    (run, _), (_, finished) = stored_run(root, f"{name}_unfinished"), stored_run(root, name)
    steps = run.dataset(errors=False).sizes["step"]
    assert run.stop_reason == "interrupted" and run.train() in ("step_budget", "stalled")
    assert run.dataset(errors=False).sizes["step"] > steps
    field, expected = next(iter(finished["fields"].items()))
    gaps = run.evaluate(**finished["at"])[field] - expected
    assert np.linalg.norm(gaps) < 2e-2 * np.linalg.norm(expected)


def test_a_gallery_models_files_open_without_the_model(root):
    solution = data.load(root / "tests/fixtures/format_1/leland.nc")
    assert data.model_of(solution).tax == 0.3 and "equity_at_top" in solution.model_source
    run = pinn.load(root / "tests/fixtures/format_2/leland.npz")
    assert run.evaluate(x=1.5)["v"] == pytest.approx(float(solution["v"].interp(x=1.5)), rel=1e-3)


def test_an_equilibriums_files_open_without_the_model(root):
    solution = data.load(root / "tests/fixtures/format_1/huggett.nc")
    assert data.model_of(solution).gamma == 3 and compare.errors(solution, solution)["g_c"] == 0
    found = pinn.load(root / "tests/fixtures/format_2/huggett.npz").evaluate(a=0.1, z=[0.1, 0.2])
    stored = json.loads((root / "tests/fixtures/format_2/huggett_evaluations.json").read_text())
    for name, values in stored.items():
        assert found[name] == pytest.approx(values, rel=1e-8)


def test_a_systems_files_open_without_the_model(root):
    solution = data.load(root / "tests/fixtures/format_1/contract.nc")
    assert data.model_of(solution).L == 30 and solution["w"][-1] == solution["w_bar"]
    network = pinn.load(root / "tests/fixtures/format_2/contract.npz").dataset()
    assert max(compare.errors(network, solution).values()) < 1e-3


def test_files_over_time_open_without_the_model(root):
    solution = data.load(root / "tests/fixtures/format_1/american_put.nc")
    assert data.model_of(solution).sigma == 0.3 and solution["exit_threshold"].dims == ("t",)
    assert float(solution["v"].interp(t=0.1, s=38.0)) == pytest.approx(4.550034969, rel=1e-9)
    run = pinn.load(root / "tests/fixtures/format_2/american_put.npz")
    assert run.evaluate(t=0.1, s=38.0)["v"] == pytest.approx(4.6045939, rel=1e-7)
