"""The notebook runs from top to bottom, and its results bear out its text."""

import json
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

NOTEBOOK = Path(__file__).parents[1] / "examples/compare_methods.ipynb"


def test_the_notebook_runs_and_stores_no_output(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(plt, "show", plt.close)
    names = {}
    for cell in json.loads(NOTEBOOK.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            assert cell["outputs"] == [] and cell["execution_count"] is None
            exec(compile("".join(cell["source"]), cell["id"], "exec"), names)

    sense = names["sense"]
    g = {name: np.median(result.g[sense.object]) for name, result in names["results"].items()}
    assert 0 < g["Mine"] < g["SENSE"] and 0 < g["SENSE, λ = 0.1"] < 1 < g["SENSE"]
    assert (names["folder"] / "mine.h5").is_file()
