import itertools
import json
import os
import runpy
from pathlib import Path
from types import SimpleNamespace

# The tests run side by side, a core each.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"
os.environ["MACROPINN_TRACEBACK"] = "1"

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from macropinn import (
    cli,  # noqa: E402
    data,  # noqa: E402
    fd,  # noqa: E402
    models,  # noqa: E402
)

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def published():
    folder = ROOT.parent / "shared/published"
    if not folder.is_dir():
        pytest.skip("the authors' data is not in ../shared/published")
    return folder


@pytest.fixture(scope="session")
def closed_forms():
    return runpy.run_path(str(ROOT / "examples/closed_forms.py"))


@pytest.fixture(scope="session")
def bank():
    return fd.solve(models.Bank())


@pytest.fixture(scope="session")
def small_bank():
    return fd.solve(models.Bank(), grid=(90, 40), scheme="paper")


@pytest.fixture(scope="session")
def bs():
    return fd.solve(models.BrunnermeierSannikov())


@pytest.fixture(scope="session")
def followers():
    """The mean of x reverts to `level` at the rate one half."""
    return models.Diffusion(
        parameters={"level": 0.0},
        states={"x": (-float("inf"), float("inf"))},
        focus={"x": (-1.0, 1.0)},
        drift={"x": lambda x, level: 0.5 * (level - x)},
        volatility={"x": 0.3},
        payoff=lambda x: x,
        discount=0.1,
    )


@pytest.fixture
def no_stated_errors(monkeypatch):
    """For tests of something else: stating a poor network's errors would take most of the time."""
    monkeypatch.setattr("macropinn.pinn.core.recipe.BaseRecipe.states_errors", False)


@pytest.fixture
def steady_clock(monkeypatch):
    """Each step of training takes 0.02 s, so that a time limit falls alike on any machine."""
    clock = SimpleNamespace(perf_counter=itertools.count(0, 0.02).__next__)
    monkeypatch.setattr("macropinn.pinn.run.time", clock)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, bs, small_bank):
    """Runs a command in a folder that holds bs.nc and bank.nc."""
    monkeypatch.chdir(tmp_path)
    data.save(bs, "bs.nc")
    data.save(small_bank, "bank.nc")

    def command(line, *more):
        status = cli.execute([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        return SimpleNamespace(
            status=status, out=out, err=err, json=json.loads(out) if "--json" in line else None
        )

    return command
