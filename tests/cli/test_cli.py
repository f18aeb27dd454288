import re
import runpy
import shlex

import matplotlib.pyplot as plt
import pytest
import xarray as xr

from macropinn import cli, compare


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("solve bnak", 2, "Did you mean 'bank'"),
        ("solve bank --set alhpa=0.3", 2, "Did you mean 'alpha'"),
        ("solve bank --set alpha=1.2", 2, "(0, 1)"),
        ("solve bank --set sigma=nan", 2, "(0, inf)"),
        ("solve bank --set alpha", 2, "NAME=VALUE"),
        ("solve bank --grid 99999x99999", 2, "limit of 16,000,000"),
        ("solve bank --tolerance -1", 2, "positive"),
        ("solve bank --steps 5", 2, "--method pinn"),
        ("solve bank --method shooting", 2, "pinn"),
        ("solve bank --method pinn --device nowhere", 2, "device"),
        ("solve bank --params none.toml", 2, "no file"),
        ("solve bs --grid 100", 2, "no grid"),
        ("solve bs --set a=0.16", 3, "no finite value"),
        ("solve bank --set c_f=5", 3, "fixed cost"),
        ("run bs --set a=0.16", 3, "no finite value"),
        ("export bs.nc", 2, ".csv, .npz or .mat"),
    ],
)
def test_errors_are_one_line_with_a_status_and_no_file(run, tmp_path, line, status, message):
    done = run(f"{line} -o result.nc --json")
    assert (done.status, done.json["converged"]) == (status, False)
    assert message in done.err and done.err.count("\n") == 1
    assert not (tmp_path / "result.nc").is_file()


def test_an_unwritable_path_is_found_before_the_solve(run):
    done = run("solve bs --set a=0.16 -o bs.nc/inside.nc")
    assert done.status == 2 and "Cannot write" in done.err
    assert "also an input" in run("estimate bs --free a --targets bs.nc -o bs.nc").err


def test_solve_prints_one_object_and_writes_a_plain_dataset(run, tmp_path):
    (tmp_path / "p.toml").write_text("alpha = 0.31\nbeta_M = inf\nc_f = 0.5")
    done = run("solve bank --params p.toml --set c_f=0.031 --grid 200x70 -o new/folder/b.nc --json")
    assert done.json["converged"] and done.json["scalars"].keys() == done.json["uncertainty"].keys()
    assert [done.json["parameters"][name] for name in ("alpha", "c_f", "beta_M")] == [
        0.31,
        0.031,
        "inf",
    ]
    with xr.open_dataset("new/folder/b.nc") as dataset:
        assert float(dataset["r_l"]) == done.json["scalars"]["r_l"] and dataset["v"].dims == (
            "e",
            "z",
        )
    (tmp_path / "again.json").write_text(done.out)
    for source in ("again.json", "new/folder/b.nc"):
        assert (
            run(f"solve bank --params {source} --grid 200x70 --json").json["scalars"]
            == done.json["scalars"]
        )


def test_run_writes_datasets_tables_figures_and_a_report(run, tmp_path):
    done = run("run bs --quick -o results")
    assert done.status == 0 and "1.14%" in done.out and "loss" in done.err
    expected = {
        "reference.nc",
        "pinn.nc",
        "report.html",
        "moments.tex",
        "fields.png",
        "history.pdf",
    }
    assert expected <= {path.name for path in (tmp_path / "results").iterdir()}
    assert "macropinn run bs --quick -o results" in (tmp_path / "results/report.html").read_text()
    graded = run("compare results/pinn.nc --json").json["candidates"][0]
    assert graded["fields"]["q"] < 1e-4 and graded["scalars"]["eta_star"].keys() == {
        "candidate",
        "reference",
        "error",
    }


@pytest.mark.usefixtures("steady_clock")
def test_a_run_cut_short_exits_with_3_and_a_marked_file(run):
    done = run("solve bs --method pinn --time-limit 0.1 -o cut.nc --json")
    assert done.status == 3 and done.json["stop_reason"] == "time_limit"
    assert "did not converge" in run("compare cut.nc").out


def test_simulated_moments_join_the_table(run):
    assert "step bias" in run("solve bank --grid 200x70 --simulate").out


@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize(
    "lesson",
    [1, 2, 3, 4, 7, 9, *(pytest.param(k, marks=pytest.mark.slow) for k in (5, 6, 8, 10, 11))],
)
def test_the_lessons_run(root, lesson, monkeypatch):
    monkeypatch.setenv("MACROPINN_SMALL", "1")
    (path,) = (root / "examples").glob(f"{lesson}_*.py")
    with plt.rc_context():
        made = runpy.run_path(str(path))
    assert made["figure"].axes and "## Exercise" in path.read_text()
    plt.close("all")
    if lesson == 4:
        assert made["errors"]["Gauss-Newton, no boundary"] > 10 * made["errors"]["Gauss-Newton"]
    if lesson == 7:
        assert made["reference"]["p"].interp(w=0.25) > max(made["values"])
    if lesson == 11:
        assert made["errors"]["first order"][0] < 1e-3 < 0.05 < made["errors"]["first order"][1]
    if lesson == 8:
        assert all(x["error"] == pytest.approx(true, rel=0.3) for true, x in made["found"].values())


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(
            pytest.param(f"docs/{x}.md", marks=pytest.mark.slow)
            for x in ("guide", "jumps", "dynamics", "aggregate-risk", "own-network", "surrogates")
        ),
    ],
)
@pytest.mark.filterwarnings("error::macropinn.models.MacropinnWarning")
def test_the_manuals_own_models_run_as_printed(root, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python(.*?)```", (root / page).read_text(encoding="utf-8"), re.S)
    exec("".join(blocks), made := {})
    if "network" in made:
        assert compare.errors(made["network"], made["reference"])["v"] < 1e-4
    elif "mine" in made:
        assert made["graded"]["v"] < 1e-3 and len(made["loader"]) == 3
    elif "fitted" in made:
        assert float(made["fitted"]["w_bar"]) == pytest.approx(30, rel=1e-6)
    elif "recession" in made:
        assert made["recession"]["wealth"].interp(t=8) < made["solution"]["wealth_mean"]
    else:
        assert len(made["panel"]) == 510_000 and 0 < made["recovery"].interp(eta=0.1) < 10


def test_the_validation_example_gives_one_grade_both_ways(run, root, capsys):
    graded = runpy.run_path(str(root / "examples/validate_your_pinn.py"))["graded"]
    capsys.readouterr()
    done = run("compare my_solution.csv --model bs --set sigma=0.05 --max-error q=0.01 --json")
    assert done.status == 1 and done.json["candidates"][0]["fields"]["q"] == pytest.approx(
        graded["q"], rel=0.02
    )


def test_the_manuals_commands_parse_and_its_links_lead_somewhere(root):
    for page in (root / "README.md", *(root / "docs").glob("*.md")):
        text = page.read_text(encoding="utf-8")
        commands = "".join(re.findall(r"```sh(.*?)```", text, re.S))
        for line in re.findall(r"^macropinn (.*)", commands, re.M):
            assert cli.app.parse_args(shlex.split(line, comments=True), exit_on_error=False)
        for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"
