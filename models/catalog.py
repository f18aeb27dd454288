"""Finding a model: by its name, in a user's file, or from what a file of results records."""

import ast
import inspect
import linecache
import math
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from .bank import Bank
from .bs import BrunnermeierSannikov
from .contract import Model
from .declared.declaration import MAX_SOURCE, Declaration, Source
from .errors import InputError, require_choice, unknown_name
from .own_files import running
from .recorded import Recorded

Shipped: TypeAlias = Bank | BrunnermeierSannikov

BUILTIN: dict[str, type[Shipped]] = {"bank": Bank, "bs": BrunnermeierSannikov}
GALLERY = Path(__file__).parents[1] / "gallery"


def gallery() -> dict[str, Path]:
    """The gallery's files, by the name of the model in each."""
    return {file.stem: file for file in sorted(GALLERY.glob("[!_.]*.py"))}


def names() -> list[str]:
    return [*BUILTIN, *gallery()]


def recognisable() -> list[Model]:
    """The models that a foreign file is taken for by its states alone."""
    return [kind() for kind in BUILTIN.values()]


def _is_a_maker(value: Any, file: Path) -> bool:
    """Whether it is a function of this file that needs no argument."""
    if not (inspect.isfunction(value) and value.__code__.co_filename == str(file)):
        return False
    with suppress(TypeError):
        inspect.signature(value).bind()
        return True
    return False


def _model_in(file: Path, variable: str) -> Model:
    """The variable is a model, or a function that returns one."""
    with running(file) as names:
        found = names.get(variable)
        if callable(found) and not isinstance(found, Model):
            try:
                inspect.signature(found).bind()
            except TypeError as error:
                raise InputError(f"{variable} in {file} must need no arguments: {error}.") from None
            if not isinstance(found := found(), Model):
                raise InputError(
                    f"{variable}() in {file} returns {type(found).__name__}, not a model."
                )
    if isinstance(found, Model):
        return found
    valid = [k for k, x in names.items() if isinstance(x, Model) or _is_a_maker(x, file)]
    if not valid:
        raise InputError(f"{file} defines no model, such as a models.Diffusion.")
    raise unknown_name(f"model in {file}", variable, valid)


def _from_file(file: Path, variable: str, origin: str) -> Model:
    if not isinstance(model := _model_in(file, variable), Declaration):
        return model
    name, text = model.name, "".join(linecache.getlines(str(file)))
    if origin == file.stem or (name == model.kind and model.parameter_table):
        name = file.stem if variable == "model" else variable
    if model.source.text != text:
        text += f"\n# It was declared in {model.source.origin}:\n{model.source.text}"
    return model.copy_with(name=name, source=Source(origin, text[:MAX_SOURCE]))


def by_name(name: str) -> Model:
    """Find a model by its name, or in a file.

    Args:
        name: "bank", "bs", a model of the gallery, or "FILE.py:NAME". In your own file, NAME is a
            model, or a function without arguments that returns one. The file is run as Python.

    Returns:
        The model, at its default parameters.

    Example:
        >>> models.by_name("aiyagari").to_dict()["gamma"]
        2.0
    """
    if ".py" not in name:
        require_choice("model (or give FILE.py:NAME)", name, names())
        return BUILTIN[name]() if name in BUILTIN else _from_file(gallery()[name], "model", name)
    file, _, variable = name.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"Name the model inside the file, as in {name}:model.")
    return _from_file(Path(os.path.expanduser(file)), variable, f"{Path(file).name}:{variable}")


class About(NamedTuple):
    line: str
    source: str
    """The publication."""
    remarks: str
    equations: str
    """For a declared model, its code without the docstring and the imports."""
    code: str
    """The whole file; empty for a model that is not declared."""


def _parts(code: str) -> tuple[str, str]:
    """A file's docstring, and all after its imports."""
    try:
        tree = ast.parse(code)
    except SyntaxError:
        return "", code
    opening = takewhile(lambda x: isinstance(x, ast.Expr | ast.Import | ast.ImportFrom), tree.body)
    first = max((x.end_lineno or 0 for x in opening), default=0)
    return ast.get_docstring(tree) or "", "\n".join(code.split("\n")[first:]).strip()


def about(model: Model) -> About:
    """From the docstring: its first line, and a line "Source: ..." or else the first citation."""
    code = model.source.text if isinstance(model, Declaration) else ""
    text, equations = _parts(code) if code else (inspect.getdoc(model) or "", "")
    line, _, rest = (text if code else text.partition("\n\nArgs:")[0]).partition("\n")
    if stated := re.search(r"^Source: *(.+)$", rest, re.M):
        source, rest = stated[1].rstrip("."), rest.replace(stated[0], "")
    else:
        cited = re.search(r"[A-Z][\w-]+((, | and | et al\.)([A-Z][\w-]+)?)* \(\d{4}\)", text)
        source = cited[0] if cited else ""
    return About(line, source, rest.strip(), equations, code)


def described(
    name: str, states: Sequence[str], values: Mapping[str, float], record: dict[str, Any]
) -> Model:
    """The model of a stored result, as far as it can be known without running anything."""
    if name in BUILTIN and not record:
        return BUILTIN[name](**values)
    try:
        return Recorded(name, states, values, record)
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(f"The file's record of its model, {name}, is damaged.") from None


def at_values_of(model: Model, other: Model) -> Model:
    """A model at another's parameters, as far as it has them."""
    shared = model.parameter_table.keys() & other.parameter_table.keys()
    return model.replace(**{name: x for name, x in other.to_dict().items() if name in shared})


def differences(model: Model, other: Model) -> list[str]:
    """The functions in which two models with the same parameters are seen to differ."""
    ours, theirs = model.fingerprint(), other.fingerprint()
    return [
        role
        for role, x in ours.items()
        if not math.isclose(x, theirs.get(role, x), rel_tol=1e-7, abs_tol=1e-13)
    ]


def solvable(model: Model, purpose: str) -> Model:
    """The model itself; for a recorded one, the gallery's own, if it still is that model."""
    if not isinstance(model, Recorded):
        return model
    if (origin := model.record().get("model_origin")) in gallery():
        found = at_values_of(by_name(origin), model)
        if not differences(found, model):
            return found
    raise model.refusal(purpose)
