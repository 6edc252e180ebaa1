"""Run notebooks: all of them at a reduced size, or with --save at full size, keeping the outputs."""

import argparse
import os
from importlib.metadata import version
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true")
    arguments = parser.parse_args()
    os.environ["MISTJAX_QUICK"] = "" if arguments.save else "1"
    if not arguments.save and version("jaxlib").startswith("0.10."):  # it halves their compiling
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    for path in arguments.paths:
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=1800, record_timing=False).execute(cwd=FOLDER)
        if arguments.save:
            nbformat.write(notebook, path)
        print(f"ran {path.name}", flush=True)
