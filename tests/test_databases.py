"""Tables and queries in SQLite, and in the PostgreSQL that `DLONG_TEST_POSTGRES` names."""

import logging
import os
import traceback
import uuid

import pandas as pd
import pytest
import sqlalchemy as sa
from click.testing import CliRunner
from samples import FORMULA, assert_reads_as_clean, clean_fit, make_sample, read_back
from support import TRIAL, assert_same, estimates, make_trial, refused, settings

import dlong
from dlong.cli import main
from dlong.data import database

SAMPLE = make_sample()


class Scratch:
    """An empty database."""

    def __init__(self, url):
        self.url = url
        self.engine = sa.create_engine(url.replace("postgresql:", "postgresql+psycopg:"), poolclass=sa.NullPool)

    def put(self, table, name="visits", **options):
        table.to_sql(name, self.engine, index=False, if_exists="replace", **options)
        return self.url

    def run(self, *statements):
        with self.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            for statement in statements:
                connection.exec_driver_sql(statement)


@pytest.fixture
def sqlite(tmp_path):
    return Scratch(f"sqlite:///{tmp_path}/a b.db")


@pytest.fixture
def postgres():
    if not (url := os.environ.get("DLONG_TEST_POSTGRES")):
        pytest.skip("DLONG_TEST_POSTGRES does not name a PostgreSQL server")
    server, name = Scratch(url), f"dlong_{uuid.uuid4().hex}"
    server.run(f"CREATE DATABASE {name}")
    yield Scratch(sa.make_url(url).set(database=name).render_as_string(hide_password=False))
    server.run(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture(params=["sqlite", "postgres"])
def scratch(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("size", ["500B", "64MB"])
def test_a_table_a_view_and_a_query_give_the_clean_fit(scratch, size):
    url = scratch.put(SAMPLE.sample(frac=1, random_state=0))
    query = "SELECT * FROM visits WHERE arm NOT LIKE '%:x' AND id <> '?' -- all of them"
    with settings(partition_size=size):
        assert_reads_as_clean(url)
        scratch.run("CREATE VIEW seen AS SELECT * FROM visits")
        for options in (
            {"table": "seen"},
            {"query": query},
            {"query": "WITH a AS (SELECT * FROM seen) SELECT * FROM a;"},
        ):
            assert_reads_as_clean(dlong.read(url, **options))


@pytest.mark.parametrize(
    "ids",
    [
        lambda k: 2**62 + k,
        lambda k: k + 0.25,
        lambda k: ["O'Hara", "x'); DROP TABLE visits; --", "%s", "a", "A", "é", ":id", "\\"][k % 8] + str(k // 8),
    ],
    ids=["long", "fractional", "text"],
)
def test_each_task_asks_for_a_range_of_subjects_with_bound_ids(scratch, monkeypatch, ids):
    table = make_trial().assign(id=lambda d: d["id"].map(ids).astype(object).mask(d.index == 5, None))
    url, real, seen = scratch.put(table.sample(frac=1, random_state=0)), database._stream, []

    def stream(*arguments):
        seen.append(sum(map(len, tables := list(real(*arguments)))))
        return iter(tables)

    monkeypatch.setattr(database, "_stream", stream)
    with settings(partition_size="2kB"):
        assert_same(dlong.lmm(TRIAL, url), dlong.lmm(TRIAL, table))
    assert sum(seen) == len(table)
    assert max(seen) < len(table) / 5


def test_names_are_quoted(scratch):
    names = {"id": "Patient Id", "cost": 'a"b', "dose": "select", "arm": "100%; --:x"}
    url = scratch.put(SAMPLE.rename(columns=names), title := 'My "visits".2; DROP')
    with settings(partition_size="1kB"):
        fit = dlong.lmm('`a"b` ~ select + `100%; --:x` + (1 | `Patient Id`)', dlong.read(url, table=title))
    assert fit.loglik == pytest.approx(dlong.lmm("cost ~ dose + arm + (1 | id)", SAMPLE).loglik, abs=1e-8)


def test_nothing_is_written(scratch):
    url = scratch.put(SAMPLE)
    for query in (
        "DELETE FROM visits RETURNING *",
        "SELECT 1) AS a; DELETE FROM visits; COMMIT; SELECT * FROM (SELECT 1",
    ):
        with refused("cannot be read"):
            dlong.read(url, query=query)
    assert_reads_as_clean(url)


def test_wrong_tables_and_columns_are_named(scratch):
    url = scratch.put(SAMPLE)
    scratch.put(SAMPLE, "labs")
    for options, message in [
        ({}, "has `labs` and `visits`.*--table"),
        ({"table": "visit"}, "no table `visit`. Did you mean `visits`"),
        ({"table": "visits", "query": "SELECT 1"}, "not both"),
        ({"query": "SELECT nothing_here FROM visits"}, "nothing_here"),
        ({"query": "SELECT id, cost FROM visits"}, "no column `visit`"),
        ({"table": "visits", "sheet": 1}, "does not apply to a database"),
    ]:
        with refused(message):
            dlong.lmm(FORMULA, dlong.read(url, **options))


def test_rows_that_change_while_they_are_read_are_noticed(scratch, monkeypatch):
    url, real = scratch.put(SAMPLE), database._stream
    monkeypatch.setattr(
        database, "_stream", lambda *own: (scratch.run("DELETE FROM visits WHERE dose < 0"), real(*own))[1]
    )
    with refused("88 rows when they were counted, and 4. when they were read"):
        dlong.lmm(FORMULA, url)


def test_predictions_follow_the_querys_order(scratch):
    data = dlong.read(scratch.put(SAMPLE), query="SELECT * FROM visits ORDER BY cost")
    expected = clean_fit().predict(SAMPLE.sort_values("cost", ignore_index=True), "subject")
    with settings(partition_size="1kB"):
        pd.testing.assert_series_equal(clean_fit().predict(data, "subject"), expected)


def test_sqlite_by_its_path_and_with_text_among_numbers(sqlite, tmp_path):
    sqlite.put(SAMPLE)
    sqlite.run("UPDATE visits SET dose = 'NA' WHERE dose IS NULL")
    assert_reads_as_clean(tmp_path / "a b.db")
    sqlite.run("UPDATE visits SET dose = 'lost' WHERE dose = 'NA'")
    with settings(partition_size="1kB"), refused("`dose` looks numeric.*`lost`"):
        dlong.lmm(FORMULA, sqlite.url)
    assert_reads_as_clean(dlong.read(sqlite.url, na="lost"))
    with refused("absent.db cannot be read"):
        dlong.read(f"sqlite:///{tmp_path}/absent.db")
    assert not (tmp_path / "absent.db").exists()


def test_the_types_of_postgresql(postgres):
    postgres.put(SAMPLE)
    postgres.run(
        "CREATE SCHEMA clinic",
        "CREATE TYPE arms AS ENUM ('Low dose', 'Zürich mix', 'Control')",
        """CREATE TABLE clinic.typed AS SELECT md5(id)::uuid AS id, visit::date, arm::arms, arm::char(20) AS padded,
        dose::numeric(9, 2), cost::numeric, dose > 0 AS high, visit AT TIME ZONE 'UTC' AS instant,
        visit - '2021-01-01' AS waited, ARRAY[1] AS several FROM visits""",
    )
    data, formula = dlong.read(postgres.url, table="clinic.typed"), "cost ~ {} + dose + {} + (1 | id)"
    with settings(partition_size="1kB"):
        for time in ('years(visit, "2021-01-01")', 'years(instant, "2021-01-01")', "years(waited)"):
            assert dlong.lmm(formula.format(time, "padded"), data).loglik == pytest.approx(clean_fit().loglik, abs=1e-8)
        names = estimates(dlong.lmm(formula.format("high", "arm"), data), "mean").index
        with refused("`several` holds lists"):
            dlong.lmm(formula.format("several", "arm"), data)
    assert list(names) == ["Intercept", "high", "dose", "arm[T.Zürich mix]", "arm[T.Control]"]
    assert read_back(dlong.read(postgres.url, query="SELECT 'NaN'::numeric AS a, 2 AS b")) == {"a": [None], "b": [2]}


def test_a_password_is_in_no_message_log_or_file(postgres, tmp_path, caplog):
    url = sa.make_url(postgres.put(SAMPLE))
    caplog.set_level(logging.DEBUG)
    shown = [str(dlong.inspect(postgres.url, "id")), repr(vars(dlong.read(url)))]
    with settings(journal=tmp_path):
        dlong.lmm(FORMULA, postgres.url).save(tmp_path / "fit.json")
    place = f"{url.host}:{url.port}/{url.database}"
    for wrong in (
        f"postgresql://tester:s3cret@{place}",
        f"postgresql://tester@{place}?password=s3cret",
        f"postgresql://tester:s3@cret@{place}",
        f"postgresql+absent://tester:s3cret@{place}",
        f"postgresql+psycopg2://tester:s3cret@{place}",
        f"{postgres.url}x",
    ):
        with refused("cannot be read") as caught:
            dlong.lmm(FORMULA, wrong)
        shown += [line for line in traceback.format_exception(caught.value) if not line.startswith("  File")]
        shown.append(CliRunner().invoke(main, ["lmm", wrong, FORMULA]).output)
    shown += [caplog.text, *(path.read_text() for path in tmp_path.iterdir())]
    assert not [text for text in shown if "cret" in text or url.password in text]
