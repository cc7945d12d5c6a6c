"""Each notebook's cells run, in order, and draw something."""

from pathlib import Path

import matplotlib
import nbformat
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def case(path):
    is_slow = not path.name.startswith("01")
    return pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("path", list(map(case, NOTEBOOKS)))
def test_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    figures, create = [], Figure.__init__
    monkeypatch.setattr(
        Figure, "__init__", lambda self, *a, **k: (figures.append(self), create(self, *a, **k))[1]
    )
    notebook, names = nbformat.read(path, as_version=4), {"__name__": __name__}
    nbformat.validate(notebook)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            exec(compile(cell.source, str(path), "exec"), names)
    assert figures
    for number, figure in enumerate(figures):
        assert any(axes.has_data() for axes in figure.axes)
        figure.savefig(f"{number}.png", dpi=60)
    pyplot.close("all")
