"""The manual as a site: make docs."""

import re
from typing import Any

import jaxmag

project, release = "jaxmag", jaxmag.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role = "code"
napoleon_use_ivar = True
autodoc_member_order, autodoc_inherit_docstrings = "bysource", False


def _short_types(*event: Any) -> tuple[str | None, ...]:
    """jaxtyping spells a shape out once for JAX and once for NumPy."""
    twice = r" \| [~\w.]+\[[~\w.]*ndarray, '[^']*'\]|~?jaxlib\._jax\."
    return tuple(text and re.sub(twice, "", text) for text in event[-2:])


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _short_types)
