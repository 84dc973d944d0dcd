import ast
import re
import shlex

import numpy as np
import pytest

from tests.helpers import ROOT, simulate

LAYERS = [["model"], ["solvers", "simulation", "io"], ["detection"], ["training", "evaluation", "plots"], ["cli"]]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", [*PAGES, ROOT / "experiments/README.md"], ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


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


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("cpi.npy", simulate(40, (), 8, 6).cube.numpy().astype(np.complex64))
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    assert capsys.readouterr().out


@every_page
def test_commands_name_real_keys_and_links_lead_somewhere(page, cli):
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line, comments=True) or [""]
        if program in ("torchstap", "scripts/run") and arguments and not {"report", "--help"} & set(arguments):
            single = [re.sub(r"=([^\[{,]*),.*", r"=\1", word) if "-m" in arguments else word for word in arguments]
            assert "command:" in cli(*(word for word in single if word != "-m"), "--cfg", "job", out=None).out
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / target).exists(), target
