"""The shape of the package: its floors, its public names and what importing it does."""

import ast
import graphlib
import subprocess
import sys

import pytest

import torchbiq as tb
from tests.support import ROOT
from torchbiq import _choices
from torchbiq.io import readers

FLOORS = [
    (
        *("_arrays", "_checks", "_choices", "_closed_forms", "_directions", "_display", "_linalg", "_memory"),
        *("_operators", "_precision", "_progress", "_random", "_ranks", "_torch_compat", "_tuning", "_version"),
    ),
    ("forms", "geometry", "manifolds", "prox"),
    ("optim",),
    ("native",),
    ("eigen", "bounds"),
    ("certificate", "spectra"),
    ("applications", "exact", "gallery", "structure"),
    ("io", "plot", "nn", "distributed", "estimators"),
    ("__init__",),
    ("cli", "__main__"),
]
FLOOR_OF = {name: floor for floor, names in enumerate(FLOORS) for name in names}


def imports(path):
    """The modules of the package that a file imports, without the leading "torchbiq."."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module == "torchbiq":
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom | ast.Import):
            names = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
            yield from (name.partition(".")[2] or "__init__" for name in names if name.split(".")[0] == "torchbiq")


def test_imports_point_down():
    for path in (ROOT / "torchbiq").rglob("*.py"):
        own = FLOOR_OF[path.relative_to(ROOT / "torchbiq").parts[0].removesuffix(".py")]
        assert all(FLOOR_OF[name.split(".")[0]] <= own for name in imports(path)), path


def test_forms_import_each_other_in_no_cycle():
    files = [path for path in (ROOT / "torchbiq/forms").glob("*.py") if path.stem != "__init__"]
    graph = {f"forms.{path.stem}": set(imports(path)) for path in files}
    assert not any("forms" in names for names in graph.values())  # the package itself imports every storage
    graphlib.TopologicalSorter(graph).prepare()


def test_verify_shares_no_solver_code():
    folder = ROOT / "torchbiq/certificate"
    names = {name for path in (folder / "checker.py", *folder.glob("exact/*.py")) for name in imports(path)}
    assert {name for name in names if not name.startswith("certificate.exact.")} == {
        *("_checks", "_memory", "_precision", "_progress", "_random", "_torch_compat"),
        *("certificate.exact", "certificate.result"),
        *("forms", "forms.combination", "forms.floating_point", "forms.origin", "forms.sparse_blocks", "forms.squares"),
    }


def test_importing_and_solving_is_quiet_and_loads_nothing_heavy():
    script = (
        "import sys, torchbiq as tb; tb.certify(tb.gallery.quartz());"
        "assert not {'torch._dynamo', 'matplotlib', 'cvxpy', 'geoopt', 'scipy'} & set(sys.modules)"
    )
    run = subprocess.run([sys.executable, "-W", "error", "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_do_not_wait_for_torch(flag):
    script = f"import sys; sys.modules['torch'] = None; from torchbiq.cli import main; main([{flag!r}])"
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert "torchbiq" in run.stdout


def test_names_that_are_listed_twice_agree():
    assert tuple(tb.gallery.ENTRIES) == _choices.GALLERY
    assert tuple(readers.FORMATS) == _choices.FORMATS
    assert all(getattr(tb, name) is not None for name in tb.__all__)
    assert not hasattr(tb, "no_such_name")
