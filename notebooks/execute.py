"""Execute notebooks in place: ``python notebooks/execute.py [name ...]``."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def _is_a_log(output: nbformat.NotebookNode) -> bool:
    """Tell a warning or a line of progress from a result."""
    is_progress = output.output_type == "display_data" and "image/png" not in output.data
    return is_progress or output.get("name") == "stderr"


def execute(path: Path) -> None:
    """Run a notebook, and keep its results but not the samplers' logs."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            for output in cell.outputs:
                if output.get("name") == "stderr":
                    print(output.text, end="", file=sys.stderr)
            cell.outputs = [output for output in cell.outputs if not _is_a_log(output)]
    notebook.metadata.pop("widgets", None)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        if path.stem in sys.argv[1:] or len(sys.argv) == 1:
            print(f"Executing {path.name}")
            execute(path)
