"""Scoring on workers: crashes, time limits, going on, the files, and the command."""

import os
import re
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scoreboard
import xarray as xr

from macropinn import fd, suite
from macropinn.models import InputError

METHOD = """
from pathlib import Path

from helper import FACTOR
from macropinn import fd


def solve(model):
    print("What a method prints must not matter.")
    with Path(__file__).resolve().with_name("calls.txt").open("a") as calls:
        calls.write("x")
    solution = fd.solve(model)
    solution["v"].values *= FACTOR
    return solution
"""


def test_a_crash_or_a_hang_costs_its_own_case_alone():
    dies, hangs = (suite.draw("pareto", seed).model.box for seed in (1, 3))

    def method(model):
        if model.box == dies:
            os._exit(7)
        time.sleep(1000 * (model.box == hangs))
        return fd.solve(model)

    seen = []
    scores = suite.score(
        method, ["pareto"], range(5), time_limit=8, workers=1, on_case=lambda *x: seen.append(x)
    )
    assert scores["status"].dims == ("family", "seed") and seen[-1] == (5, 5)
    own = scores.sel(family="pareto")
    assert own["status"].values.tolist() == ["ok", "crashed", "ok", "crashed", "ok"]
    assert "exit status 7" in own["reason"][1].item() and "time limit" in own["reason"][3].item()
    assert (own["error"][::2] < own["stated"][::2]).all() and np.isnan(own["error"][1::2]).all()


def test_the_command_scores_two_methods_goes_on_and_writes_a_page(run):
    Path("mine.py").write_text(METHOD)
    Path("helper.py").write_text("FACTOR = 1.01")
    line = "suite pareto straddle --method fd --method mine.py:solve -o out --workers 1 --json"
    done = run(f"{line} --seeds 0:1 --spellings")
    assert done.status == 0 and "8 of 8 cases finished" in done.err
    assert (done.json["methods"]["fd"]["ok"], done.json["methods"]["mine:solve"]["wrong"]) == (4, 4)
    assert [bool(x["spelling"]) for x in done.json["cases"]] == [False, True] * 4

    assert len(run(f"{line} --seeds 0:2").json["cases"]) == 8
    assert Path("calls.txt").read_text() == "x" * 6
    scores = xr.load_dataset("out/scores.nc")
    assert dict(scores["error"].sizes) == {"solver": 2, "family": 2, "seed": 2}
    assert scores["error"].sel(solver="mine:solve").to_numpy() == pytest.approx(0.01, rel=1e-3)
    assert pd.read_csv("out/scores.csv")["status"].tolist() == ["ok"] * 4 + ["wrong"] * 4
    page = Path("out/report.html").read_text()
    assert page.count("<img") == 3 and not re.search(r'(src|href)="(?!data:)', page)

    stricter = run(line.replace("--json", "--seeds 0,1 --tolerance 1e-14 --only v,w"))
    assert "finished" not in stricter.err and re.search(r"pareto +fd +2 weak", stricter.out)
    assert "No case has the quantity w." in stricter.err
    Path("mine.py").write_text(METHOD + "# edited")
    edited = run(f"{line} --seeds 0:2")
    assert edited.status == 2 and "the method changed" in edited.err


def test_the_example_pinn_is_scored(root):
    method = f"{root}/examples/plain_pinn.py:solve"
    scores = suite.score(method, ["ornstein_uhlenbeck", "market"], [0], quantities=["v"], workers=1)
    assert scores["status"].values.ravel().tolist() == ["ok", "refused"]


def test_an_answer_that_is_only_our_own_is_in_no_total(tmp_path):
    scores = suite.score(lambda model: 1 / 0, ["two_assets", "pareto"], [0], workers=1)
    suite.report(scores, tmp_path / "page.html")
    assert "ZeroDivisionError" in (tmp_path / "page.html").read_text()
    totals = suite.summary(scores)
    assert len(totals["cases"]) == 2 and totals["methods"]["lambda"]["cases"] == 1


@pytest.mark.slow
def test_the_manuals_code_runs_as_printed(root):
    blocks = re.findall(r"```python(.*?)```", (root / "docs/suite.md").read_text(), re.S)
    exec("".join(blocks), made := {})
    assert (made["scores"]["status"] == "ok").all()


def test_the_families_are_listed(run):
    listed = run("suite --list --json").json["families"]
    assert listed.keys() == suite.families().keys()
    assert listed["correlated"] == {"kind": "diffusion", "states": 2, "known_by": "a closed form"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("wells", "Give --method"),
        ("wels --method fd", "Did you mean 'wells'"),
        ("--method df", "Did you mean 'fd'"),
        ("--method fd --method fd", "Two methods are called fd"),
        ("--method gone.py:solve", "There is no file gone.py"),
        ("--method mine.py", "Name the function"),
        ("--method mine.py:slove", "Did you mean 'solve'"),
        ("--method fd --seeds 5:5", "FROM:TO"),
        ("--method fd --seeds 0:999999999999", "number of seeds"),
        ("--method fd --tolerance 0", "positive"),
        ("--method fd --time-limit nan", "positive"),
        ("--method fd --workers 0", "workers"),
        ("--method fd -o bs.nc", "Cannot write"),
    ],
)
def test_bad_input_gets_its_cause(run, line, cause):
    Path("mine.py").write_text("def solve(model): ...")
    done = run(f"suite {line}")
    assert done.status == 2 and cause in done.err


def test_a_method_must_be_a_function():
    with pytest.raises(InputError, match="function of a model"):
        suite.score(3, ["wells"])


def test_the_frozen_scoreboard_has_every_family_by_both_methods():
    frozen = scoreboard.frozen()
    for method in ("fd", "pinn"):
        assert set(frozen.loc[method].index.get_level_values("family")) <= suite.families().keys()
    assert frozen.loc["fd"].index.unique("family").equals(frozen.loc["pinn"].index.unique("family"))
    assert len(frozen.loc["fd"].index.unique("family")) > 100


def test_a_run_is_compared_with_the_frozen_scoreboard():
    old = scoreboard.frozen().loc[["fd"], ["pareto", "wells"], :]
    assert not scoreboard.changes(old, old)["change"].any()
    new = old.copy()
    new.loc[("fd", "pareto", 0), "status"] = "wrong"
    new.loc[("fd", "wells", 1), "error"] = 1e-4
    assert scoreboard.changes(old, new)["change"].value_counts().to_dict() == {
        "": 4,
        "worse status": 1,
        "less accurate": 1,
    }
    assert set(scoreboard.changes(new, old)["change"]) == {"", "better status", "more accurate"}
