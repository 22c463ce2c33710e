"""The notebooks run, outside the checkout. They share one kernel, which spares importing everything five times."""

import os
from pathlib import Path

import nbformat
import pytest
from jupyter_client.manager import start_new_kernel

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("work") / "notebooks").mkdir()
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    manager, client = start_new_kernel(cwd=str(folder), env=environment)  # which listens on 127.0.0.1

    def execute(cell):
        def keep(message):
            if message["msg_type"] in ("stream", "display_data", "execute_result"):
                cell.outputs.append(nbformat.v4.output_from_msg(message))

        reply = client.execute_interactive(cell.source, timeout=120, output_hook=keep, allow_stdin=False)["content"]
        assert reply["status"] == "ok", reply["evalue"]
        return cell.outputs

    def outputs(notebook):
        execute(nbformat.v4.new_code_cell("%reset -f\n__spec__ = None"))  # without which no process can be spawned
        return [output for cell in notebook.cells if cell.cell_type == "code" for output in execute(cell)]

    yield outputs
    client.stop_channels()
    manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_without_a_warning(run, path):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    outputs = run(notebook)
    if folder := os.environ.get("DLONG_TEST_KEEP"):
        nbformat.write(notebook, Path(folder, path.name))
    assert any("<table" in output.get("data", {}).get("text/html", "") for output in outputs)
    assert [output.text for output in outputs if "Warning" in output.get("text", "")] == []


def test_the_convergence_shows_while_a_fit_runs(run):
    code = """
import dlong
from dlong.engine import progress

seen, real = [], (progress.PATIENCE, progress.NotebookView.update)
progress.PATIENCE, progress.NotebookView.update = 0, lambda view, *own: (seen.append(own[0]), real[1](view, *own))
fit = dlong.lmm("y ~ x1 + (z1 | id)", dlong.simulate.wiser_normal(100))
progress.PATIENCE, progress.NotebookView.update = real
charts = [markup for markup in seen if "<svg" in markup]
print(charts[-1].count("<circle") == fit.history["step"].count() > 1, f"lmm, round {fit.rounds}:" in charts[-1])
"""
    outputs = run(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)]))
    assert [output.text for output in outputs if output.get("name") == "stdout"] == ["True True\n"]
