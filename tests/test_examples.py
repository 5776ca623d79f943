import shutil

import nbformat
import pytest
from nbclient import NotebookClient

from sdvb_torch.cli import main
from tests.support import ROOT, SMALL, rows


@pytest.mark.slow
def test_the_tutorial_runs_in_a_notebook(tmp_path):
    notebook = nbformat.read(ROOT / "examples/tutorial.ipynb", 4)
    for cell in notebook.cells:
        cell.source = cell.source.replace("= 2000, 300", "= 4, 2").replace("range(-4, 13, 2)", "[0, 2]")
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [
        kind
        for cell in notebook.cells
        for output in cell.get("outputs", [])
        for kind in output.get("data", {})
    ]
    assert (
        shown.count("image/png") == 2 and "text/html" in shown and (tmp_path / "outputs/figure.pdf").exists()
    )
    runs = [path.parent for path in tmp_path.glob("outputs/*/results.csv")]
    (last,) = (table for table in map(rows, runs) if "per" in table[0])
    assert len(runs) == 4 and any(row["adc_gain"] for row in last)
    assert all(float(row["ser"]) <= float(row["per"]) <= 8 * float(row["ser"]) for row in last)


@pytest.mark.parametrize("name", ["sweep_3gpp", "sweep_3gpp_ofdm"])
def test_channels_from_sionna_resume_exactly(in_scratch, name):
    pytest.importorskip("sionna")
    shutil.copytree(ROOT / "examples", "examples")
    words = [
        "sweep",
        f"conf=examples/{name}.yaml",
        *SMALL,
        "adc.step_sigmas=1",
        "sweep.values=[12]",
        "sweep.block_channels=4",
    ]
    for folder, channels in (("a", 4), ("a", 12), ("b", 12)):
        main([*words, f"output_dir={folder}", f"stop.max_channels={channels}"])
    assert rows("a") == rows("b") and float(rows("a")[-1]["ser"]) < float(rows("a")[1]["ser"]) < 0.5
