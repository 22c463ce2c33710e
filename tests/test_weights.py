"""Weights count copies. Those that look like a survey's get a warning, and every header has the weighted count."""

import numpy as np
import pytest
from studies import Trial
from support import make_visits

import dlong

TABLE = make_visits()
FORMULA = "y ~ t + (1 | id)"
MODELS = {
    "lmm": lambda data: dlong.lmm(FORMULA, data, weights="w", robust=True),
    "wiser": lambda data: dlong.wiser(FORMULA, data, weights="w"),
    "mels": lambda data: dlong.mels(FORMULA, data, weights="w", scale=False),
    "nglmm": lambda data: dlong.nglmm(FORMULA, data, "t", "rw", weights="w"),
    "qif": lambda data: dlong.qif("y ~ t", data, "id", "t", weights="w"),
    "scm": lambda data: dlong.scm("y ~ 0 + x", data, "~ 1", "id", "t", 1, 1, weights="w"),
    "bootstrap": lambda data: dlong.bootstrap(FORMULA, data, replicates=100, weights="w"),
}


@pytest.mark.parametrize("model", MODELS)
def test_a_surveys_weights_in_every_model(model):
    with pytest.warns(dlong.DlongWarning) as caught:
        fit = MODELS[model](TABLE.assign(w=1000.3 + TABLE["id"] % 3))
    assert "`w` are not whole numbers" in str(caught[0].message)
    assert "those of 90,117 subjects, where the data has 90" in fit.notes[0]
    assert "The weights count them as 90,117 subjects with 360,468 rows" in str(fit)
    assert "90,117" in str(dlong.tabulate([fit]))


def test_fractions_whose_sums_are_whole(tmp_path):
    table = TABLE.assign(w=0.5 + TABLE["id"] % 2)
    with pytest.warns(dlong.DlongWarning, match="not whole numbers"):
        MODELS["lmm"](table)
    with pytest.warns(dlong.DlongWarning, match="not whole numbers"):
        Trial(tmp_path, {"a": table}).fit(MODELS["lmm"])


def test_fractions_that_begin_after_the_first_rows():
    """As after matching, where the treated come first with the weight one, and the controls' have the mean one."""
    table = make_visits(1200).assign(w=lambda d: np.where(d["id"] < 600, 1, 0.5 + d["id"] % 2))
    with pytest.warns(dlong.DlongWarning, match="not whole numbers"):
        MODELS["lmm"](table)


def test_whole_numbers():
    with pytest.warns(dlong.DlongWarning, match="large for counts, with a mean of 1,001"):
        MODELS["lmm"](TABLE.assign(w=1000 + TABLE["id"] % 3))
    assert "as 180 subjects with 720 rows" in str(MODELS["lmm"](TABLE.assign(w=1 + TABLE["id"] % 3)))
    assert (
        dlong.qif("I(y > 12) ~ t", TABLE.assign(w=1000), "id", "t", "binomial", "independence", weights="w").notes == ()
    )
    assert "weight" not in str(dlong.lmm(FORMULA, TABLE))


def test_an_empty_name_is_refused():
    with pytest.raises(dlong.DlongError, match="`weights` must name a column"):
        dlong.lmm("y ~ t + (1 | id)", TABLE, weights="")
