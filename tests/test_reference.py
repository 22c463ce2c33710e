"""The fits that other software gives on public data. The folder is not part of the project."""

import inspect
import json
import os
from pathlib import Path

import pytest

import dlong

FOLDER = os.environ.get("DLONG_REFERENCE_DATA")


def cases_in(name):
    cases = json.loads(Path(FOLDER, name).read_text()) if FOLDER else []
    return [pytest.param(case, id=case["name"]) for case in cases]


CASES, INFERENCE = cases_in("expected.json"), cases_in("inference.json")

pytestmark = pytest.mark.skipif(not FOLDER, reason="DLONG_REFERENCE_DATA does not name a folder of reference fits")


def test_the_folder_has_cases():
    assert CASES
    assert INFERENCE


@pytest.mark.parametrize("case", CASES if FOLDER else [None])
def test_reference_fit(case):
    """The other software's sandwiches are plain."""
    is_sandwich = "correction" in inspect.signature(getattr(dlong, case["model"])).parameters
    check_rows(fitted(case, **{"correction": "none"} if is_sandwich else {}), case)


def fitted(case, **defaults):
    assert case["model"] in dlong.__all__
    return getattr(dlong, case["model"])(case["formula"], Path(FOLDER, case["data"]), **defaults | case["options"])


def check_rows(fit, case):
    table = fit.tidy(df=True).set_index(["component", "term"])
    assert fit.converged
    if "loglik" in case:
        assert fit.loglik == pytest.approx(case["loglik"], abs=case["loglik_within"])
    for row in case["rows"]:
        ours = table.loc[row["component"], row["term"]]
        assert ours["estimate"] == pytest.approx(row["estimate"], abs=row["within"]), row["term"]
        if "std_error" in row:
            assert ours["std_error"] == pytest.approx(row["std_error"], abs=row["std_error_within"]), row["term"]
        if "df" in row:
            assert ours["df"] == pytest.approx(row["df"], abs=row["df_within"]), row["term"]


@pytest.mark.parametrize("case", INFERENCE if FOLDER else [None])
def test_reference_inference(case):
    fit = fitted(case)
    check_rows(fit, case)

    tests = fit.anova()
    assert tests["term"].tolist() == [row["term"] for row in case["anova"]]
    for ours, row in zip(tests.itertuples(), case["anova"], strict=True):
        assert ours.statistic == pytest.approx(row["statistic"], rel=0.01), row["term"]
        assert (ours.num_df, ours.den_df) == (row["num_df"], pytest.approx(row["den_df"], rel=0.02)), row["term"]

    means = fit.emmeans(**case["emmeans"]["call"])
    check_table(means.tidy(), case["emmeans"]["means"])
    check_table(means.contrast("pairwise", adjust=case["emmeans"]["adjust"]).tidy(), case["emmeans"]["pairwise"])


def check_table(table, rows):
    for ours, row in zip(table.to_dict("records"), rows, strict=True):
        tolerances = {
            "estimate": {"abs": 0.01 * row["std_error"]},
            "std_error": {"rel": 0.01},
            "df": {"rel": 0.02},
            "p_value": {"abs": 0.002},
        }
        wanted = {key: pytest.approx(own, **tolerances[key]) if key in tolerances else own for key, own in row.items()}
        assert {key: ours[key] for key in row} == wanted
