"""The commands `anova` and `emmeans`, and the plot of marginal means."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from studies import command
from support import refused, warned
from test_marginal_means import TRIAL, lmm

import dlong


@pytest.fixture(scope="module")
def fit():
    return lmm("log(y) ~ arm * t + sex + I(x >= 0)")


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


@pytest.fixture
def pyplot():
    yield (found := pytest.importorskip("matplotlib.pyplot", reason="plots need the extra `plot`"))
    found.close("all")


def table(*words):
    result = command(*words, "--format", "csv")
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout))


def test_anova_prints_each_format(fit, path):
    pd.testing.assert_frame_equal(table("anova", path, "--type", "2"), fit.anova(2))
    assert json.loads(command("anova", path, "--format", "json").stdout) == {"anova": fit.anova().to_dict("records")}
    assert command("anova", path).stdout.splitlines()[2].split() == ["Term", "F", "Num.", "df", "Den.", "df", "p"]


def test_emmeans_mirrors_the_methods(fit, path):
    means = fit.emmeans("arm", "t", {"t": [0, 2.5], "I(x >= 0)": True}, "proportional", "response")
    words = ["emmeans", path, "arm", "--by", "t", "--at", "t=0,2.5", "--at", "I(x >= 0)=True", "--scale", "response"]
    words += ["--weights", "proportional"]
    assert command(*words).stdout == f"{means}\n"
    pd.testing.assert_frame_equal(table(*words, "--level", "0.8"), means.tidy(0.8))
    ours = table(*words, "--contrast", "control", "--ref", "c", "--adjust", "holm")
    pd.testing.assert_frame_equal(ours, means.contrast("control", "holm", ref="c").tidy())

    trend = fit.emtrends("arm", "t").contrast({"trend": [-1, 0, 1]})
    words = ["emmeans", path, "arm", "--trend", "t", "--contrast", '{"trend": [-1, 0, 1]}', "--format", "json"]
    document = json.loads(command(*words).stdout)
    assert document["tidy"] == trend.tidy().to_dict("records")
    assert document["title"] == "Contrasts of marginal slopes of `log(y)` in `t`"


def test_what_cannot_be_estimated_is_said_in_every_format(tmp_path):
    with warned("No row has"):
        lmm("arm * factor(visit)", TRIAL.query("arm != 'a' or visit > 0")).save(path := tmp_path / "gap.json")
    assert "cannot be estimated" in command("emmeans", path, "arm", "--format", "csv").stderr
    document = json.loads(command("emmeans", path, "arm", "--format", "json").stdout)
    assert (document["tidy"][0]["estimate"], len(document["notes"])) == (None, 1)
    assert "Warning: A type 3 test" in command("anova", path).stderr


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["arms"], 1, "Did you mean `arm`"),
        (["arm", "--at", "t"], 2, "a name and its values"),
        (["arm", "--at", "t=soon"], 1, "finite numbers"),
        (["arm", "--adjust", "holm"], 2, "need --contrast"),
        (["arm", "--contrast", "{"], 2, "a JSON object"),
        (["arm", "--contrast", '{"a": [1, [2], 3]}'], 1, "needs a number for each"),
    ],
)
def test_bad_options_are_refused(path, words, status, message):
    result = command("emmeans", path, *words)
    assert result.exit_code == status
    assert message in result.stderr


def test_curves_run_over_the_range_within_their_bands(fit, pyplot):
    first, second = fit.plot("means", x="t", by=["arm", "sex"], at={"t": [0, 4]}, scale="response", level=0.8).axes
    assert [text.get_text() for text in first.get_legend().get_texts()] == list("abc")
    assert (first.get_xlabel(), first.get_ylabel(), second.get_title("left")) == ("t", "y", "sex = m")
    wanted = fit.emmeans("t", at={"t": [0, 4], "arm": "b", "sex": "m"}, scale="response").tidy(0.8)
    np.testing.assert_allclose(second.lines[1].get_xydata()[[0, -1]], wanted[["t", "estimate"]])
    band = second.collections[1].get_paths()[0].vertices[:, 1]
    assert [band.min(), band.max()] == pytest.approx([wanted["conf_low"][0], wanted["conf_high"][1]])


def test_the_range_comes_from_at_or_a_spline(fit, pyplot):
    with refused(r'give the range of `t`, as in `at={"t": \[0, 10\]}`'):
        fit.plot("means", x="t")
    with refused("needs `x`"):
        fit.plot("means")
    (line,) = lmm("ns(t, df=3)").plot("means", x="t").axes[0].lines
    assert line.get_xdata()[[0, -1]].tolist() == [TRIAL["t"].min(), TRIAL["t"].max()]


def test_a_factor_has_points(pyplot):
    means = dlong.lmm("y ~ sex * factor(visit) + (1 | id)", TRIAL).emmeans("sex", by="visit")
    (panel,) = means.plot().axes
    assert [text.get_text() for text in panel.get_xticklabels()] == list("0123")
    np.testing.assert_allclose(panel.lines[1].get_ydata(), means.tidy().query("sex == 'm'")["estimate"])
    assert means.plot("sex").axes[0].get_legend().get_title().get_text() == "visit"
