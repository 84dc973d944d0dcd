"""Sphinx's settings. `scripts/docs` builds the site, and `_site/` holds what it adds to Sphinx."""

import sys
from pathlib import Path

import torchstap

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project, author, copyright = "torchstap", "The torchstap developers", "The torchstap developers"
version = release = torchstap.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
    "api_pages",
    "gallery_pages",
    "mathml",
]
exclude_patterns = ["_site", "examples"]
templates_path = ["_site/templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
napoleon_use_ivar = True

sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "gallery_pages.place_in_gallery",
    "image_scrapers": ("gallery_pages.saved_figures",),
    "reset_modules": ("matplotlib", "gallery_pages.plain_output"),
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
}

html_theme = "furo"
html_title = f"torchstap {release}"
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_search_summary = False  # A browser will not fetch the summaries for a page that is opened as a file.
