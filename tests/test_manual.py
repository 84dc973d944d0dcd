"""The manual's code runs, its commands exist, and the output that it shows is true."""

import re
import shlex

import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "experiments/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e-?\d+)?")


def blocks(page, language):
    """(code, the output that the page shows for it) of each block."""
    return re.findall(rf"```{language}\n(.*?)```\n(?:\n```text\n(.*?)```)?", page.read_text(), re.DOTALL)


def commands(code):
    """The arguments of each call of torchstap."""
    for line in code.replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line, comments=True) or [""]
        if program in ("torchstap", "scripts/run"):
            yield arguments or ["detect", "experiment=first_run"]


def pages(condition=bool):
    return pytest.mark.parametrize("page", list(filter(condition, PAGES)), ids=lambda p: str(p.relative_to(ROOT)))


def same_line(shown, printed):
    """Processors round differently, so a number may be off by 2%, or by 2 in the last decimal that is shown."""
    if shown.endswith(" …"):
        shown = shown.removesuffix(" …")
        printed = " ".join(printed.split()[: len(shown.split())])
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    return all(
        float(b) == pytest.approx(float(a), rel=0.02, abs=2.01 * 0.1 ** len(a.partition(".")[2]))
        if "." in a and "e" not in a
        else a == b
        for a, b in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True)
    )


def assert_shows(shown, printed):
    """A page may leave lines out, and cut one short with an ellipsis."""
    lines = iter(printed.splitlines())
    for line in shown.splitlines():
        assert any(same_line(line, other) for other in lines), f"{line}\nis not in\n{printed}"


@pytest.mark.parametrize("printed", ["cell 31 at 6.0 dB", "cell 30 at 6.3 dB", "cell 30 near 6.0 dB", ""])
def test_other_output_is_noticed(printed):
    assert_shows("cell 30 at 6.0 dB", "first\n cell  30 at 6.1 dB")
    assert_shows("cell 30 at 6.0 …", "cell 30 at 6.0 dB")
    for shown in ("cell 30 at 6.0 dB", "cell 30 at 6.0 …"):
        with pytest.raises(AssertionError):
            assert_shows(shown, printed)


def run_python(page, capsys):
    names = {"__name__": "example"}
    for code, shown in blocks(page, "python"):
        exec(code, names)
        assert_shows(shown, capsys.readouterr().out)


@pytest.mark.filterwarnings("ignore")
@pages(lambda page: blocks(page, "python"))
def test_python_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert any(shown for _, shown in blocks(page, "python"))
    run_python(page, capsys)


@pytest.mark.slow
@pages(lambda page: any(shown for _, shown in blocks(page, "sh")))
def test_commands_print_what_the_page_shows(page, cli, capsys):
    run_python(page, capsys)  # It makes the files that they read.
    for code, shown in blocks(page, "sh"):
        if shown:
            assert_shows(shown, "".join(cli(*arguments, out=None).out for arguments in commands(code)))


@pages()
def test_commands_name_real_keys_and_links_lead_somewhere(page, cli):
    for arguments in commands("".join(code for code, _ in blocks(page, "sh"))):
        if not {"report", "--help", "--cfg"} & set(arguments):
            first = r"=(?:interval\()?([^\[{,]*),.*"  # Of the values that a sweep takes.
            single = [re.sub(first, r"=\1", word) if "-m" in arguments else word for word in arguments]
            assert "command:" in cli(*(word for word in single if word != "-m"), "--cfg", "job", out=None).out
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / target).exists(), target
