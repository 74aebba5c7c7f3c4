"""The site. Its sources are the whole checkout, so that a link works here and on a code host."""

import os
import re
import shutil
import sys
from pathlib import Path

import torchlmc

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS))
os.environ["MPLBACKEND"] = "Agg"

project, author, release = "torchlmc", "The torchlmc contributors", torchlmc.__version__
project_copyright = f"2026, {author}"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
    "api_pages",
    "mathml",
]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "docs/gallery", "docs/examples/*.ipynb"]

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the tests run the notebooks; the site shows their stored outputs
copybutton_exclude = ".linenos, .gp, .go"
default_role = "py:obj"
autodoc_typehints, autodoc_preserve_defaults = "none", True
autosummary_generate = add_module_names = False
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
sphinx_gallery_conf = {
    "examples_dirs": "docs/gallery",
    "gallery_dirs": "docs/examples",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "capture_repr": (),
    "show_signature": False,
}

html_theme, html_title, html_math_renderer = "furo", "torchlmc", "mathml"
html_static_path, html_css_files = ["static"], ["site.css"]

CONTENTS = {
    "Start": [
        "docs/examples/index",
        "docs/toolkit",
        "notebooks/toolkit",
        "notebooks/restore",
        "notebooks/infer",
        "notebooks/training",
    ],
    "Imaging": [
        "docs/imaging",
        "docs/results",
        "docs/files",
        "docs/microscopy",
        "docs/scanners",
        "docs/method",
    ],
    "Sampling": [
        "docs/inference",
        "docs/samplers",
        "docs/sampling",
        "docs/networks",
        "docs/training",
        "docs/gpu",
    ],
    "Look up": ["docs/reference", "docs/formats", "docs/speed", "docs/paper", "CONTRIBUTING"],
}
PICTURES = {
    "docs/imaging": "1_photograph",
    "docs/microscopy": "2_stack",
    "docs/scanners": "3_tomography",
    "docs/inference": "5_pyro",
    "docs/sampling": "8_mixture",
    "docs/training": "7_adamw",
}


def for_the_site(_app, name, source):
    """Point links to the gallery at its built pages, and add pictures and the site's contents."""
    if name in PICTURES:
        title, rest = source[0].split("\n", 1)
        picture = f"![An example](examples/images/sphx_glr_{PICTURES[name]}_001.png)"
        source[0] = f"{title}\n\n[{picture}](gallery/{PICTURES[name]}.py)\n{rest}"
    source[0] = re.sub(r"\(gallery/(\w+)\.py\)", r"(examples/\1.rst)", source[0])
    source[0] = source[0].replace("gallery/README.rst)", "examples/index.rst)")
    for caption, pages in CONTENTS.items() if name == root_doc else ():
        source[0] += "\n".join(
            ["\n```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]
        )


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", for_the_site)
    app.connect("build-finished", add_index)
