"""Fits side by side, reports, and the history of a search."""

import io
import json
import re
import sys

import numpy as np
import pandas as pd
import pytest
from studies import command
from support import SLEEP, TRIAL, fit_curves, make_series, refused, settings

import dlong

NAME = r"<script>a|b_&%\[x]"


@pytest.fixture
def fits(sleep):
    return {"Mixed": dlong.lmm(SLEEP, sleep), "WiSER": dlong.wiser(SLEEP, sleep, "~ Days", correction="none")}


def test_terms_are_matched_by_component_and_name(fits):
    rows = [re.split(r" {2,}", line.strip()) for line in str(dlong.tabulate(fits)).splitlines()]
    assert rows[:4] == [
        ["Mixed", "WiSER"],
        ["Mean"],
        ["Intercept", "251.41 (6.82)", "252.86 (6.57)"],
        ["Days", "10.47 (1.55)", "10.09 (1.55)"],
    ]
    assert ["Days", "0.1693 (0.0866)"] in rows
    assert ["REML log-likelihood", "-871.81"] in rows
    assert "| Days | 10.5 (7.2, 13.7) | 10.1 (7.0, 13.1) |" in dlong.tabulate(fits, digits=2, level=0.95).to_markdown()
    assert str(dlong.tabulate([fits["Mixed"]] * 2)).split()[:4] == ["lmm", "1", "lmm", "2"]
    with refused("must be a fit"):
        dlong.tabulate(["fit.json"])


def test_the_residual_variance_stays_below_all_random_effects(fits, sleep):
    text = str(dlong.tabulate([dlong.lmm("Reaction ~ Days + (1 | Subject)", sleep), fits["Mixed"]]))
    assert re.findall(r"(?:var|cov)\((.*?)\)", text) == ["Intercept", "Days", "Intercept,Days", "Residual"]


def test_all_kinds_of_fit_in_one_table(root):
    fits = [dlong.load(path) for path in sorted(root.glob("tests/frozen/fit-*.json"))]
    lines = dlong.tabulate(fits).to_latex().splitlines()
    assert {line.count("&") for line in lines if line.endswith(r"\\")} == {len(fits)}
    assert {"nu(noise)", "kappa", "var(scale)"} <= {word for line in lines for word in line.split()}


def test_names_stay_text_in_every_form(sleep):
    fit = dlong.lmm(f"Reaction ~ `{NAME}` + (1 | Subject)", sleep := sleep.rename(columns={"Days": NAME}))
    table = dlong.tabulate({NAME: fit})
    assert table.to_markdown().count(r"&lt;script&gt;a\|b\_&amp;%\\\[x\]") == 2
    assert table.to_latex().count(r"\textless{}script\textgreater{}a\textbar{}b\_\&\%\textbackslash{}{[}x{]}") == 2
    for own in (table, fit, dlong.inspect(sleep, NAME)):
        assert "<script" not in own._repr_html_()
        assert "&lt;script&gt;" in own._repr_html_()


def test_the_commands(fits, root, tmp_path):
    for name, fit in fits.items():
        fit.save(tmp_path / f"{name}.json")
    paths, page = sorted(tmp_path.iterdir()), tmp_path / "report.html"
    assert command("tabulate", *paths, "--format", "latex").stdout == f"{dlong.tabulate(fits).to_latex()}\n"
    assert command("report", paths[0], "--out", page, "--data", root / "examples/sleepstudy.csv").exit_code == 0
    assert re.findall(r'(?:src|href)="(.{10})', page.read_text()) == ["data:image"] * 3
    assert command("report", *paths, "--out", paths[1]).exit_code == 2
    assert "need --data" in command("report", *paths, "--out", page, "--na", 9).stderr
    assert "cannot be read" in command("report", tmp_path / "absent.json", "--out", page).stderr


def test_a_report_without_matplotlib_has_its_tables(fits, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.warns(dlong.DlongWarning, match="no figures.*`plot`"):
        dlong.report(fits, tmp_path / "a.html")
    tables = re.findall("<table.*?</table>", (tmp_path / "a.html").read_text(), re.DOTALL)
    assert len(tables) == 6
    assert pd.read_xml(io.StringIO(tables[1]), xpath=".//tbody/tr", parser="etree").shape[0] == 2


def test_the_history_ends_at_the_optimum_and_is_saved_and_resumed(trial, fit, tmp_path):
    with settings(journal=tmp_path):
        first, resumed = fit(TRIAL, trial), fit(TRIAL, trial)
    first.save(tmp_path / "fit.json")
    for other in (resumed, dlong.load(tmp_path / "fit.json")):
        pd.testing.assert_frame_equal(first.history, other.history, check_exact=True)
    taken = first.history.dropna()
    assert (np.diff(taken["criterion"]) < 1e-8).all()
    assert taken["step"].iloc[0] > 0.1 > 1e-4 > taken["step"].iloc[-1]
    assert taken.index[-1] == first.rounds - ("sandwich" in str(first))


def test_the_history_of_other_searches(trial, root):
    fit = dlong.qif("y ~ t + x", make_series(), "id", "t")
    assert 2 * fit.history["criterion"].iloc[-1] == pytest.approx(fit.goodness_of_fit.statistic)
    assert fit_curves(make_series()).history["step"].iloc[-1] < 1e-5
    pd.testing.assert_frame_equal(dlong.bootstrap(TRIAL, trial, replicates=50).history, dlong.lmm(TRIAL, trial).history)


def test_frozen_fits_with_and_without_a_history(root):
    assert dlong.load(root / "tests/frozen/fit-1-lmm.json").history.empty
    path = root / "tests/frozen/fit-1-history.json"
    assert dlong.load(path).history.reset_index().to_numpy().tolist() == json.loads(path.read_text())["history"] != []
