"""Jupyter Book's own command, with each chapter's outputs taken from its saved run.

python -m qlib.commands.publisher BOOK BUILD_FOLDER OPTION...
"""

import copy
import gc
import sys
from pathlib import Path
from typing import Any

RUNS = "runs"


def _supply_outputs(root: Path, folder: Path) -> None:
    """Put each run in Jupyter Book's cache just as Sphinx asks for it.

    That cache knows a notebook by its code alone, so two chapters can share one entry.
    """
    import nbformat
    from jupyter_cache import get_cache
    from jupyter_cache.base import CacheBundleIn
    from myst_nb import sphinx_

    from qlib.commands import inputs
    from qlib.commands.execution import saved_run
    from qlib.commands.kernels import code_cells

    create_client, cache = sphinx_.create_client, folder / ".jupyter_cache"

    def client(notebook: Any, source: Any, config: Any, logger: Any, *rest: Any) -> Any:
        run = inputs.load(saved_run(Path(source), root, folder / RUNS))
        if run and config.execution_mode != "inline":  # which needs a live kernel
            executed, filled = nbformat.from_dict(run["notebook"]), copy.deepcopy(notebook)
            if [c.source for c in code_cells(executed)] != [c.source for c in code_cells(filled)]:
                logger.warning("the code was edited during the build; build again", subtype="exec")
            for cell, done in zip(code_cells(filled), code_cells(executed), strict=False):
                cell.update(outputs=done.outputs, execution_count=done.execution_count)
            for key in executed.metadata.keys() & {"language_info", "widgets"}:
                filled.metadata[key] = executed.metadata[key]
            bundle = CacheBundleIn(filled, str(source), data={"execution_seconds": run["seconds"]})
            get_cache(cache).cache_notebook_bundle(bundle, check_validity=False, overwrite=True)
            config = config.copy(execution_mode="cache", execution_cache_path=str(cache))
        elif config.execution_mode == "cache":  # no run vouches for what the cache may hold
            config = config.copy(execution_mode="force")
        return create_client(notebook, source, config, logger, *rest)

    sphinx_.create_client = client


def _main(root: str, folder: str, *options: str) -> None:
    gc.set_threshold(200_000)  # at Python's default, a sixth of the time goes on collecting
    sys.modules["rfc3987_syntax"] = None  # type: ignore[assignment]  # slow to import, and unused
    from jupyter_book.cli.main import main

    _supply_outputs(Path(root), Path(folder))
    main(["build", root, "--path-output", str(Path(folder).parent), *options])


if __name__ == "__main__":
    _main(*sys.argv[1:])
