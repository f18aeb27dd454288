import ast
import subprocess
import sys
import zipfile
from shutil import copytree, ignore_patterns

import pytest

MAY_IMPORT = {
    "models": set(),
    "data": {"models"},
    "fd": {"data", "models"},
    "pinn": {"data", "models"},
    "sweep": {"fd", "pinn", "data", "models"},
    "compare": {"fd", "data", "models"},
    "estimate": {"sweep", "fd", "pinn", "data", "models"},
    "cli": {"compare", "estimate", "sweep", "fd", "pinn", "data", "models"},
}


def imports(folder):
    """Every imported name, dotted; one from a sibling folder starts with two dots."""
    for file in folder.rglob("*.py"):
        depth = len(file.relative_to(folder).parts) - 1
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                prefix = "." * (node.level and max(node.level - depth, 1)) + (
                    f"{node.module}." if node.module else ""
                )
                yield from (prefix + alias.name for alias in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_point_one_way(root, package):
    names = list(imports(root / package))
    siblings = {name[2:].split(".")[0] for name in names if name.startswith("..")}
    libraries = {name.split(".")[0] for name in names}
    assert siblings - {"__version__"} <= MAY_IMPORT[package]
    assert "macropinn" not in libraries
    assert ("torch" in libraries) == (package == "pinn")


def test_a_pinn_has_no_way_to_read_a_solution(root):
    used = {name.split(".")[3] for name in imports(root / "pinn") if name.startswith("..data.")}
    assert used <= {"datasets", "mesh", "files", "bs_profile", "declared"}
    source = "".join(file.read_text() for file in (root / "pinn").rglob("*.py"))
    assert not any(reader in source for reader in ("files.load", "read_netcdf", "open_dataset"))


def test_help_and_classical_commands_leave_torch_alone(tmp_path):
    script = """
import sys
from macropinn import cli
lines = ["--help", "solve bs -o a.nc", "solve bank --grid 64x32", "compare a.nc"]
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
from macropinn import compare, data, estimate, pinn
assert "site" in data.__file__
compare.report(compare.errors(data.reference("bank"), data.reference("bank")), "page.html")
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path / "site", check=True)
    assert "Verdict" in (tmp_path / "site/page.html").read_text()
