"""Keeps the site self-contained, and sets its buttons."""

from importlib.resources import files
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.util import logging


def _repository_buttons(app: Sphinx, config: Config) -> None:
    options = config.html_theme_options
    address = options.get("repository_url", "")
    for button in ("use_repository_button", "use_source_button", "use_issues_button"):
        options[button] = bool(address)
    if address.startswith("https://github.com/"):
        launch = options.setdefault("launch_buttons", {})
        launch.update(binderhub_url="https://mybinder.org", notebook_interface="jupyterlab")
    else:
        options["launch_buttons"] = {}


def _preview_references(app: Sphinx, env: Any, node: Any, contents: Any) -> Any:
    return contents if app.config.book_is_preview else None


def _preview_theorems(app: Sphinx, config: Config) -> None:
    # A theorem of another chapter is missing too, and that warning has no type to suppress it by.
    if config.book_is_preview:
        logger = logging.getLogger("sphinx_proof.domain").logger
        logger.addFilter(lambda record: "not found" not in record.getMessage())


def _adjust_page(app: Sphinx, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    # Thebe is unused, and the theme inserts its script twice, which throws an error.
    for kind in ("script_files", "css_files"):
        context[kind][:] = [
            asset
            for asset in context[kind]
            if "thebe" not in f"{asset.filename} {asset.attributes.get('body', '')}".lower()
        ]
    if "plotly-graph-div" in context.get("body", ""):
        app.add_js_file("plotly.min.js")


def _copy_plotly(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        script = files("plotly") / "package_data" / "plotly.min.js"
        (Path(app.outdir) / "_static" / "plotly.min.js").write_bytes(script.read_bytes())


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_config_value("book_is_preview", False, "env")
    app.setup_extension("downloads")
    app.connect("config-inited", _repository_buttons, priority=100)
    app.connect("config-inited", _preview_theorems)
    app.connect("missing-reference", _preview_references, priority=900)
    app.connect("html-page-context", _adjust_page, priority=400)
    app.connect("build-finished", _copy_plotly)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
