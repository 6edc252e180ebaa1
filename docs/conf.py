"""The manual as a site. Build it with `sphinx-build --fail-on-warning docs build/site`."""

import re
from pathlib import Path
from typing import Any

project = html_title = "mistjax"
extensions = ["myst_parser"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
smartquotes = False

_FROM_ROOT = {"index": "README.md", "changelog": "CHANGELOG.md"}


def _with_root_page(_: Any, page: str, source: list[str]) -> None:
    """Its links then start in docs/, and are checked like any others."""
    if page in _FROM_ROOT:
        text = (Path(__file__).parents[1] / _FROM_ROOT[page]).read_text()
        text = re.sub(r"\]\((?!#|https?:)", "](../", text).replace("](../docs/", "](")
        source[0] = f"{text}\n{source[0]}"


def setup(app: Any) -> None:
    app.connect("source-read", _with_root_page)
