import ast
import graphlib
import tomllib

import pytest
import yaml

import torchstap
from tests.helpers import ROOT

LAYERS = [["model"], ["solvers", "simulation", "io"], ["detection"], ["evaluation", "plots"], ["training"], ["cli"]]


@pytest.mark.parametrize("package", [name for row in LAYERS for name in row])
def test_each_package_imports_only_from_below(package):
    level = next(number for number, row in enumerate(LAYERS) if package in row)
    allowed = {package, *(name for row in LAYERS[:level] for name in row)}
    for path in (ROOT / "torchstap" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            names = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [a.name for a in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            for top, _, rest in (name.partition(".") for name in names):
                assert top != "torchstap" or package == "cli" or rest.split(".")[0] in allowed, path
                assert top not in ("hydra", "omegaconf") or package == "cli", path
                assert top != "lightning" or package == "training", path


def test_no_modules_import_each_other_in_a_cycle():
    """Imports inside functions count too. A package is left out, as it only gathers the names of its modules."""
    imports = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): {
            node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
        }
        for package in ("model", "detection")
        for path in (ROOT / "torchstap" / package).rglob("*.py")
    }
    assert set(graphlib.TopologicalSorter(imports).static_order()) > set(imports)


def test_the_version_is_the_same_everywhere():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert version == torchstap.__version__ == yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"]
    assert (ROOT / "CHANGELOG.md").read_text().split("\n## ")[1].startswith(f"{version}\n")
