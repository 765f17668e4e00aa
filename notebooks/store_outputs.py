"""Runs the notebooks and stores their outputs, small and without this machine's paths.

python notebooks/store_outputs.py [NOTEBOOK ...]
"""

import base64
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

WIDEST = 760  # pixels
COLOURS = 256  # with fewer, greys get a tint
WIDGET = "application/vnd.jupyter.widget-view+json"  # which shows nothing without a kernel
INLINE_PICTURE = re.compile(r"(?<=data:image/png;base64,)[\w+/=]+")


def smaller(encoded: str) -> str:
    picture = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGBA")
    picture = Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture).convert("RGB")
    picture.thumbnail((WIDEST, 2 * WIDEST), Image.Resampling.LANCZOS)
    content = io.BytesIO()
    picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(content, "png", optimize=True)
    return base64.b64encode(content.getvalue()).decode()


def store(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TMPDIR"] = folder
        nbclient.execute(notebook, cwd=folder, record_timing=False, store_widget_state=False)
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        # What goes to stderr names files and ports.
        cell.outputs = [
            out for out in cell.outputs if out.get("name") != "stderr" and WIDGET not in out.get("data", {})
        ]
        for data in (out.data for out in cell.outputs if "data" in out):
            if "image/png" in data:
                data["image/png"] = smaller(data["image/png"])
            if "text/html" in data:
                data["text/html"] = INLINE_PICTURE.sub(lambda match: smaller(match[0]), data["text/html"])
    notebook.metadata.pop("language_info", None)
    path.write_text(re.sub(re.escape(folder) + r"/[\w-]+/", "", nbformat.writes(notebook)) + "\n")


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        store(Path(name))
