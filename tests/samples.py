"""A small sample with a text id, a factor and a date, and the means to read any source back whole."""

import functools

import pandas as pd
from support import assert_same, make_trial

import dlong
from dlong.data.columns import concatenate
from dlong.data.pieces import IDS, Request
from dlong.data.sources import open_source
from dlong.engine.executor import open_executor
from dlong.engine.layout import lay_out

FORMULA = 'cost ~ years(visit, "2021-01-01") + dose + arm + (1 | id)'


def make_sample():
    """Three rows lack a dose."""
    trial = make_trial(24, longest=6)
    columns = {
        "id": trial["id"].map("P{:03}".format),
        "visit": pd.Timestamp("2021-01-01") + pd.to_timedelta((365 * trial["t"]).round(), "D"),
        "arm": trial["arm"].map({"a": "Control", "b": "Low dose", "c": "Zürich mix"}),
        "dose": trial["x"].round(2).mask(trial.index % 29 == 3),
        "cost": (100 * trial["y"]).round(2),
    }
    return pd.DataFrame(columns)


@functools.cache
def clean_fit():
    return dlong.lmm(FORMULA, make_sample())


def assert_reads_as_clean(data):
    assert_same(clean_fit(), dlong.lmm(FORMULA, data), 1e-9)


def read_back(data, subject=None, **asked):
    """All columns as a dict of lists, in the rows' own order."""
    source = open_source(data)
    with open_executor("reading") as executor:
        names = tuple(name for name in source.names if name != subject)
        request = Request(names, subject, executor.piece_bytes, grouped=False, **asked)
        table = concatenate([piece.get() for piece in lay_out(source, request, executor).pieces])
        columns = {subject if name == IDS else name: values for name, values in table.to_pydict().items()}
    return {name: columns[name] for name in source.names}
