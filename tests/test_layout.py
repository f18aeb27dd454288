import ast
import re
import subprocess
import sys
import zipfile
from graphlib import TopologicalSorter
from importlib import import_module
from shutil import copytree, ignore_patterns

import pytest

from macropinn import fd, models, pinn
from macropinn.models import catalog

MAY_IMPORT = {
    "models": set(),
    "problem": {"models"},
    "numerics": {"problem", "models"},
    "data": (BELOW_DATA := {"numerics", "problem", "models"}),
    "fd": {"data", *BELOW_DATA},
    "audit": {"fd", "data", *BELOW_DATA},
    "pinn": {"audit", "data", *BELOW_DATA},
    "dynamics": {"fd", "data", *BELOW_DATA},
    "sweep": {"fd", "pinn", "data", *BELOW_DATA},
    "compare": {"dynamics", "fd", "data", *BELOW_DATA},
    "estimate": {"sweep", "fd", "pinn", "data", *BELOW_DATA},
    "suite": {"compare", "sweep", "fd", "pinn", "data", "gallery", *BELOW_DATA},
    "cli": {"dynamics", "suite", "compare", "estimate", "sweep", "fd", "pinn", "data", *BELOW_DATA},
}
RELEASED = {
    "models": "Bank BrunnermeierSannikov Diffusion InputError MacropinnError MacropinnWarning "
    "Model NoEquilibrium NotConverged Shipped Slope SolveError Value by_name",
    "fd": "Generator Grid NoStationaryDensity Shooter check_options scalars simulate solve "
    "solve_stopping stationary_masses transition",
    "pinn": "Run Settings Unknowns check_options load solve",
    "data": "export field_uncertainty_of load model_of read_parameters read_solution "
    "reference save scalars_of summary uncertainty_of",
    "compare": "Comparison Gap Table compare_all errors report verdict",
    "estimate": "Targets fit read_targets summary",
    "sweep": "grid open_family run sobol table",
}


def trees(folder):
    return {file: ast.parse(file.read_text(encoding="utf-8")) for file in folder.rglob("*.py")}


def imports(root, package):
    """For each module, the names that it imports, dotted and from the package's root."""
    found = {}
    for file, tree in trees(root / package).items():
        parts = ("macropinn", *file.relative_to(root).with_suffix("").parts)
        names = found[".".join(parts).removesuffix(".__init__")] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = [*parts[: -node.level or 0], *filter(None, [node.module])]
                names |= {".".join([*base, alias.name]) for alias in node.names}
    return found


def imported(root, package):
    return set().union(*imports(root, package).values())


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_point_one_way(root, package):
    names = imported(root, package)
    siblings = {name.split(".")[1] for name in names if name.startswith("macropinn.")}
    assert siblings - {"__version__", package} <= MAY_IMPORT[package]
    assert any(name.split(".")[0] == "torch" for name in names) == (package == "pinn")


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_no_imports_go_in_a_circle(root, package):
    """Imports inside functions, and those for annotations, count too."""
    modules = imports(root, package)
    uses = {
        module: {name if name in modules else name.rpartition(".")[0] for name in names}
        for module, names in modules.items()
    }
    assert set(TopologicalSorter(uses).static_order()) >= modules.keys()


@pytest.mark.parametrize("package", ["numerics", "data", "compare", "estimate", "sweep", "cli"])
def test_the_general_folders_name_no_model(root, package):
    kinds = [
        x.__name__
        for x in vars(models).values()
        if isinstance(x, type) and issubclass(x, models.Model)
    ]
    words = {*catalog.names(), *fd.api.SOLVERS, *kinds, "Shipped", "BUILTIN"}
    # A message may say that there is no equilibrium, and every model keeps the contract.
    words -= {"Model", "equilibrium", "contract"}
    # The first is also a term of numerical analysis, and the second a folder of `problem`.
    words -= {"diffusion", "system"} if package in ("numerics", "data") else set()
    words -= {"system"} if package == "sweep" else set()  # Dask has a module of that name.
    for file in (root / package).rglob("*.py"):
        # A docstring's example has to name some model.
        text = re.sub(r'(?s)\n +Example:\n.*?"""', "", file.read_text(encoding="utf-8"))
        assert not words & set(re.findall(r"[^\W_]+", text)), file
    assert not [name for name in imported(root, package) if ".models.declared" in name]


@pytest.mark.parametrize(
    ("family", "general"), [("fd", ("monotone", "high_order", "marching")), ("pinn", ("declared",))]
)
def test_each_solver_folder_keeps_to_its_own_models(root, family, general):
    own = {"core": (), "bank": ("bank",), "bs": ("bs", "brunner")}
    own |= dict.fromkeys(general, (*general, "declared", "diffusion"))
    for folder in own:
        foreign = tuple({word for words in own.values() for word in words} - {*own[folder]})
        for name in (x for x in imported(root, f"{family}/{folder}") if x.startswith("macropinn")):
            assert not any(part.startswith(foreign) for part in name.lower().split(".")), name


def test_the_classical_schemes_read_the_problem_and_no_declaration(root):
    kinds = {"Diffusion", "Equilibrium", "System", "Transition", "Scope"}
    for package in ("fd", "audit", "numerics", "data"):
        assert not kinds & {name.rpartition(".")[2] for name in imported(root, package)}
        for file, tree in trees(root / package).items():
            read = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
            assert "scope" not in read, file


def test_both_families_solve_the_same_kinds():
    assert fd.api.SOLVERS.keys() == pinn.choosing.RECIPES.keys()


def test_a_pinn_imports_no_reader_of_solutions(root):
    """tests/pinn/test_equations_alone.py watches what a training really does."""
    used = {name.split(".")[2] for name in imported(root, "pinn") if ".data." in name}
    allowed = {
        "answers",
        "datasets",
        "distances",
        "error_maps",
        "files",
        "mesh",
        "regimes_only",
        "series",
        "long_run",
    }
    assert used <= allowed


def test_the_audit_imports_no_solver_of_models_and_no_reader_of_solutions(root):
    names = [name.split(".")[1:] for name in imported(root, "audit") if "macropinn." in name]
    schemes = {"core", "monotone", "high_order", "marching", "following"}
    assert {x[1] for x in names if x[0] == "fd"} <= schemes
    assert {x[1] for x in names if x[0] == "data"} <= {"answers", "datasets", "mesh"}


def test_the_released_names_stay():
    for package, names in RELEASED.items():
        assert set(names.split()) <= set(import_module(f"macropinn.{package}").__all__)


def test_help_and_classical_commands_leave_torch_alone(tmp_path):
    script = """
import sys
from macropinn import cli
assert cli.execute(["models"]) == 0 and not {"xarray", "numba"} & sys.modules.keys()
lines = ["--help", "solve leland", "solve bs -o a.nc", "solve bank --grid 64x32", "compare a.nc"]
for line in [*lines, "estimate bs --free a --targets a.nc"]:
    assert cli.execute(line.split()) == 0
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)


def test_a_wheel_runs_outside_the_checkout(root, tmp_path):
    copytree(
        root,
        tmp_path / "source",
        ignore=ignore_patterns(".*", "out", "build", "__pycache__", "*.egg-info"),
    )
    build = [
        sys.executable,
        "-m",
        "pip",
        "wheel",
        "--no-deps",
        "--no-build-isolation",
        "-q",
        "-w",
        "wheel",
        "./source",
    ]
    subprocess.run(build, cwd=tmp_path, check=True)
    with zipfile.ZipFile(next((tmp_path / "wheel").glob("*.whl"))) as wheel:
        assert not any("tests/" in name for name in wheel.namelist())
        wheel.extractall(tmp_path / "site")
    script = """
from macropinn import compare, data, estimate, models, pinn, suite
assert "site" in data.__file__ and models.by_name("leland")
compare.report(compare.errors(data.reference("bank"), data.reference("bank")), "page.html")
suite.score(lambda model: 1 / 0, ["squares:4"], [0], folder="scores")
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path / "site", check=True)
    assert "Verdict" in (tmp_path / "site/page.html").read_text()
