import itertools
import math
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb

from torchstap.plots import latex_table
from torchstap.plots.style import OTHERS, SOLVERS, line_styles

NAMES = ["[a] 50% & $x_1^2$ #3", r"*\input{gone} ~ <b> | --c", "été β=0.1 \"q\" 'r'\nnext"]
TABLE = pd.DataFrame(
    {
        "method": NAMES,
        "solver.max_iter": [5, 12345, 7],
        "sinr_loss_db": [-1.23456, math.nan, -math.inf],
        "sinr_loss_db_low": [-1.5, math.nan, math.nan],
        "sinr_loss_db_high": [-0.9999, math.nan, math.nan],
        "pfa": [1e-6, 0.01, 1234.5],
    }
)


def test_numbers_stand_with_their_intervals():
    _, begin, _, heading, _, *rows, _, _ = latex_table(TABLE).splitlines()
    assert begin == r"\begin{tabular}{lrrr}" and heading == r"Method & solver.max\_iter & SINR loss (dB) & Pfa \\"
    assert rows[0].endswith(r" & $5$ & $-1.23$ [$-1.5$, $-1.00$] & $1 \times 10^{-6}$ \\")
    assert rows[1].endswith(r" & $12345$ &  & $0.01$ \\") and rows[2].endswith(r" & $7$ & $-\infty$ & $1234$ \\")
    assert rows[0].startswith(r"{[}a{]} 50\% \& \$x\_1\textasciicircum{}2\$ \#3 & ") and r"\input" not in rows[1]


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="it needs TeX and Poppler")
def test_latex_sets_a_users_names_as_they_stand(tmp_path):
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{preamble}\n{latex_table(TABLE[['method']])}\\end{{document}}", "utf-8")
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True, capture_output=True)
    text = subprocess.run(["pdftotext", "paper.pdf", "-"], cwd=tmp_path, capture_output=True, text=True).stdout
    assert all(part in text for part in ("[a] 50% &", "#3", r"*\input{gone}", "<b> | --c", "β=0.1", '"q"', "next"))


def test_each_method_of_a_user_has_a_colour_of_its_own():
    ours, mine = ["jie_adm", "auto", "smi", "sbl_amf"], [f"mine {number}" for number in range(8)]
    styles = line_styles([*mine, *ours])
    assert styles["auto"]["color"] == OTHERS["auto"][1]
    shown = [np.array(to_rgb(style["color"])) for style in styles.values()]
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(shown, 2)) > 0.25
    reserved = {look[1].lower() for look in (*SOLVERS.values(), *OTHERS.values())}
    assert not reserved & {styles[name]["color"] for name in mine}
