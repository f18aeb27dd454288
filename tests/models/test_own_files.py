"""A user's model file, the modules beside it, and their way to a worker."""

import importlib
import os
import subprocess
import sys

import numpy as np
import pytest

from macropinn import models, sweep
from macropinn.models import own_files
from macropinn.sweep import local, parcels

MODEL = """
from macropinn import models
{top}
def make(s=0.2):
    return models.Diffusion(parameters={{"s": s}}, states={{"x": (0, 1)}}, discount=0.1,
        volatility={{"x": 0.2}}, payoff=lambda x, s: {payoff} * x)
def needs(count): return make()
def number(): return 1
model = make()
"""
CACHED = "import functools\n@functools.cache\ndef scale(s): return 3 if s < 1 else scale(s - 1)"


@pytest.fixture(autouse=True)
def forget_the_helpers():
    yield
    for name in [x for x in sys.modules if x.startswith("helpers")]:
        del sys.modules[name]


def written(folder, helper, top="from helpers import scale", payoff="scale(float(s))"):
    folder.mkdir(exist_ok=True)
    (folder / "helpers.py").write_text(helper)
    (folder / "m.py").write_text(MODEL.format(top=top, payoff=payoff))
    return f"{folder}/m.py:model"


def scale_of(model):
    return float(model.evaluate("payoff", {"x": np.ones(1)})[0])


def test_each_model_gets_its_own_helpers_also_after_an_edit(tmp_path):
    found = [
        models.by_name(written(tmp_path / folder, f"def scale(s): return {k}"))
        for k, folder in enumerate("aabab")
    ]
    assert list(map(scale_of, found)) == [0, 1, 2, 3, 4]


def test_a_module_that_the_user_imported_is_set_aside_and_put_back(tmp_path, monkeypatch):
    written(tmp_path / "mine", "def scale(s): return 7")
    monkeypatch.syspath_prepend(tmp_path / "mine")
    mine = importlib.import_module("helpers")
    (package := tmp_path / "other/helpers").mkdir(parents=True)
    (package / "inner.py").write_text("def scale(s): return 2")
    (package / "__init__.py").write_text("from .inner import scale")
    assert scale_of(models.by_name(written(tmp_path / "other", ""))) == 2
    assert sys.modules["helpers"] is mine and "helpers.inner" not in sys.modules


def test_a_name_may_be_a_function_that_returns_a_model(tmp_path):
    file = written(tmp_path / "a", "def scale(s): return 5").removesuffix(":model")
    model = models.by_name(f"{file}:make")
    assert scale_of(model) == 5 and model.name == "make" and "def make" in model.source.text
    for name, message in {
        "needs": "no arguments",
        "number": "not a model",
        "mak": "'make'",
    }.items():
        with pytest.raises(models.InputError, match=message):
            models.by_name(f"{file}:{name}")


def test_helpers_of_every_kind_reach_a_process_that_lacks_them(tmp_path):
    lazy = "import functools\nclass A:\n    @functools.cached_property\n    def k(self): return 3\n"
    kinds = {
        "cached": (CACHED,),
        "in_the_file": ("", CACHED),
        "by_module": (CACHED, "import helpers", "helpers.scale(float(s))"),
        "property": (lazy + "def scale(s): return A().k",),
        "locked": ("import threading\nL = threading.Lock()\ndef scale(s):\n    with L: return 3",),
    }
    for name, parts in kinds.items():
        sys.modules.pop("helpers", None)
        model = models.by_name(written(tmp_path / name, *parts))
        (tmp_path / f"{name}.pickle").write_bytes(parcels.pack(model))
    code = (
        "import pickle, sys, numpy as np\nfor x in sys.argv[1:]:\n"
        "    print(pickle.load(open(x + '.pickle', 'rb')).evaluate('payoff', {'x': np.ones(1)})[0])"
    )
    done = subprocess.run([sys.executable, "-c", code, *kinds], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"3.0"] * len(kinds), done.stderr


def test_a_sweep_takes_a_cached_helper(tmp_path):
    model = models.by_name(written(tmp_path / "a", CACHED))
    assert sweep.run(model, [{"s": 1.5}], tmp_path / "out", workers=1)["status"] == "converged"


def test_a_package_on_the_path_is_told_from_a_helper_beside_it(tmp_path, monkeypatch):
    (tmp_path / "helpers_theirs-1.0.dist-info").mkdir()
    (tmp_path / "helpers_theirs-1.0.dist-info/RECORD").write_text("helpers_theirs.py,,\n")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("helpers_theirs", "helpers_mine"):
        (tmp_path / f"{name}.py").touch()
        importlib.invalidate_caches()
        importlib.import_module(name)
    assert own_files.users_modules().keys() & {"helpers_theirs", "helpers_mine", "numpy"} == {
        "helpers_mine"
    }


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="Only Linux has CPU affinity.")
def test_local_workers_heed_the_affinity():
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(before)})
    try:
        with local.cluster(None, tasks=8) as cluster:
            assert len(cluster.workers) == 1
    finally:
        os.sched_setaffinity(0, before)
