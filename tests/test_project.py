import subprocess
import sys
import tomllib
from pathlib import Path

import yaml

import torchstap
from tests.helpers import ROOT


def test_the_packages_and_the_stages_import_only_from_below():
    """The contracts are in pyproject.toml."""
    checked = subprocess.run(
        [Path(sys.executable).with_name("lint-imports"), "--no-cache"], cwd=ROOT, capture_output=True
    )
    assert checked.returncode == 0, checked.stdout.decode()


def test_the_version_is_the_same_everywhere():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert version == torchstap.__version__ == yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"]
    assert (ROOT / "CHANGELOG.md").read_text().split("\n## ")[1].startswith(f"{version}\n")
