"""Every public function and class documents its arguments and its result, with an example."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch

PACKAGES = ["models", "fd", "pinn", "dynamics", "compare", "data", "estimate", "suite", "sweep"]
IMPORTED = {name: import_module(f"macropinn.{name}") for name in PACKAGES}
PUBLIC = {
    f"{package}.{name}": getattr(module, name)
    for package, module in IMPORTED.items()
    for name in module.__all__
    if inspect.isclass(getattr(module, name)) or inspect.isroutine(getattr(module, name))
}


def arguments_of(part):
    if inspect.isclass(part) and issubclass(part, Exception) and "__init__" not in vars(part):
        return set()
    return {name for name in inspect.signature(part).parameters if not name.startswith("_")}


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")
def test_it_is_documented_and_its_examples_run(name, tmp_path, monkeypatch):
    text = inspect.getdoc(part := PUBLIC[name])
    listed = re.search(r"^Args:\n((?: .*\n)*)", text, re.M)
    assert set(re.findall(r"^    \**(\w+):", listed[1], re.M) if listed else ()) == arguments_of(
        part
    )
    assert inspect.isclass(part) or "\nReturns:\n" in text
    assert "\nExample:\n" in text
    monkeypatch.chdir(tmp_path)
    names, failures = IMPORTED | {"np": np, "torch": torch, "Path": Path}, []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for examples in doctest.DocTestFinder().find(part, name, module=False, globs=names):
        runner.run(examples, out=failures.append)
    assert runner.tries and not failures, "".join(failures)
