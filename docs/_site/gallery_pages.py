"""What lets the examples be plain scripts, and the pages plain Markdown that links to them."""

import logging
import re
import shutil
import warnings
from pathlib import Path
from typing import Any

import lightning.pytorch
import matplotlib
from sphinx.application import Sphinx
from sphinx_gallery.scrapers import figure_rst

# In the order in which the gallery shows them. The build fails for an example that is not named here.
EXAMPLES = [
    "paper_step_by_step.py",
    "your_own_cube.py",
    "flight_to_tracks.py",
    "forward_looking.py",
    "planar_and_circular.py",
    "calibrate_a_dictionary.py",
    "two_cells.py",
    "train_with_lightning.py",
    "learned_prior.py",
    "predicted_steps.py",
    "hydra_sweep.py",
    "your_own_variant.py",
    "on_a_gpu.py",
]


def place_in_gallery(name: str) -> int:
    return EXAMPLES.index(name)


def saved_figures(block: Any, block_vars: dict[str, Any], gallery_conf: dict[str, Any]) -> str:
    """Move the PNG files that this block of an example has saved into its page."""
    files = sorted(Path(block_vars["src_file"]).parent.glob("*.png"))
    moved = [shutil.move(file, next(block_vars["image_path_iterator"])) for file in files]
    return figure_rst(moved, gallery_conf["src_dir"])


def plain_output(gallery_conf: dict[str, Any], name: str) -> None:
    """Before each example: sharp figures, warnings without their file, and none of Lightning's own news."""
    matplotlib.rcParams["savefig.dpi"] = 150
    warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"
    warnings.filterwarnings("ignore", module="lightning")
    logging.getLogger(lightning.pytorch.__name__).setLevel(logging.WARNING)


def link_to_gallery(app: Sphinx, page: str, source: list[str]) -> None:
    """In the repository a link leads to an example's file, and on the site to its page."""
    source[0] = re.sub(r"examples/(\w+)\.py\)", r"gallery/\1.rst)", source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", link_to_gallery)
