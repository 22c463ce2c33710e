"""A table or a query in an SQL database, read in ranges of subjects. Names are quoted, and values bound."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from dlong import spelling
from dlong.data import cells
from dlong.data.columns import concatenate, normalise
from dlong.data.connection import Database, sqlalchemy
from dlong.data.pieces import IDS, Plan, Request, Source
from dlong.data.reading import Reading
from dlong.errors import DlongError, listed, option, suggestion

_CELLS_AT_ONCE = 100_000


@dataclass(frozen=True, repr=False)
class _Relation:
    """A table, or else a query. `orders` has the levels of the columns that are enumerations."""

    database: Database
    schema: str | None
    table: str | None
    query: str | None
    orders: Mapping[str, Sequence[str]]

    def select(self, *columns: Any) -> Any:
        sa = sqlalchemy()
        if self.query is None:
            return sa.select(*columns).select_from(sa.table(_quoted(self.table), schema=_quoted(self.schema)))
        text = self.query.strip().rstrip(";").replace(":", r"\:")  # a colon would name a parameter
        return sa.select(*columns).select_from(sa.text(f"{text}\n").columns().subquery("dlong_rows"))


class DatabaseSource(Source):
    """The database counts each subject's rows, and each task then asks for one range of ids."""

    untyped = True  # SQLite lets one cell of a numeric column hold text

    def __init__(self, database: Database, reading: Reading) -> None:
        reading.allow("a database", ("table", "query"))
        if reading.table and reading.query:
            raise DlongError("Give `table` or `query`, not both.")
        sa = sqlalchemy()
        with database.connected() as connection:
            if reading.query:
                self._relation = _Relation(database, None, None, reading.query, {})
            else:
                self._relation = _table(database, sa.inspect(connection), reading.table)
            self._names = list(connection.execute(self._relation.select(sa.text("*")).where(sa.false())).keys())

    @property
    def names(self) -> Sequence[str]:
        return self._names

    def facts(self) -> dict[str, str]:
        own = self._relation
        return {"Format": f"the database {own.database}", "Table": own.table or "a query"}

    def plan(self, request: Request) -> Plan:
        names, relation = request.names or self._names[:1], self._relation
        if not (request.grouped and request.subject):
            return Plan(streams=[(_stream, relation, request, names, None)])
        sa, subject = sqlalchemy(), _column(request.subject)
        rows, cuts = 0, list[Any]()
        with relation.database.connected() as connection:
            total = connection.execute(relation.select(sa.func.count())).scalar_one()
            target = total / request.piece_count(8 * len(names) * total + 1)
            if target < total:
                counts = relation.select(subject, sa.func.count()).where(subject.is_not(None))
                counts = counts.group_by(subject).order_by(subject).execution_options(yield_per=_CELLS_AT_ONCE)
                for first, count in connection.execute(counts):
                    if rows >= target:
                        rows, cuts = 0, [*cuts, first]
                    rows += count
        ranges = itertools.pairwise([None, *cuts, None])
        return Plan(streams=[(_stream, relation, request, names, own) for own in ranges], rows=total)


def _quoted(name: str | None) -> Any:
    return name and sqlalchemy().quoted_name(name, quote=True)


def _column(name: str) -> Any:
    return sqlalchemy().column(_quoted(name))


def _table(database: Database, inspector: Any, name: str | None) -> _Relation:
    tables, schema = sorted([*inspector.get_table_names(), *inspector.get_view_names()]), None
    if name is None and len(tables) != 1:
        raise DlongError(
            f"The database {database} has {listed(tables, 20) or 'no table'}. Choose one, as in "
            f"{option('table', tables[0] if tables else 'visits')}, or give a `query`."
        )
    if (table := name or tables[0]) not in tables and table.partition(".")[0] in inspector.get_schema_names():
        schema, _, table = table.partition(".")
    if not table or not inspector.has_table(table, schema):
        raise DlongError(f"The database {database} has no table {listed([name])}. {suggestion(str(name), tables)}")
    columns = [] if database.is_sqlite else inspector.get_columns(table, schema)
    orders = {own["name"]: own["type"].enums for own in columns if isinstance(own["type"], sqlalchemy().Enum)}
    return _Relation(database, schema, table, None, orders)


def _stream(
    relation: _Relation, request: Request, names: Sequence[str], ids: tuple[Any, Any] | None
) -> Iterator[pa.Table]:
    """The rows from one id up to another. The first range also has those without an id."""
    sa, statement = sqlalchemy(), relation.select(*map(_column, names))
    if ids is not None:
        subject = _column(str(request.subject))
        low, high = (sa.bindparam(None, value, sa.types.NullType()) for value in ids)  # so the column's type counts
        if ids[0] is not None:
            statement = statement.where(subject >= low)
        if ids[1] is not None:
            statement = statement.where(sa.or_(subject < high, subject.is_(None)) if ids[0] is None else subject < high)
        statement = statement.order_by(subject)
    waiting = [_table_of([], relation, request, names)]
    with relation.database.connected() as connection:
        batch = max(min(_CELLS_AT_ONCE, request.piece_bytes // 8) // len(names), 1)
        for rows in connection.execute(statement.execution_options(yield_per=batch)).partitions():
            if sum(table.nbytes for table in waiting) > request.piece_bytes:
                yield concatenate(waiting)
                waiting = []
            waiting.append(_table_of(rows, relation, request, names))
    yield concatenate(waiting)


def _table_of(rows: Sequence[Any], relation: _Relation, request: Request, names: Sequence[str]) -> pa.Table:
    """SQLite keeps the words for missing values of a text file that it imports."""
    columns = {}
    for name, values in zip(names, list(zip(*rows, strict=True)) or [()] * len(names), strict=True):
        words = [code for code in request.missing_codes(name) if not spelling.looks_numeric(code)]
        missing = {*(spelling.MISSING if relation.database.is_sqlite else [""]), *words}
        if name == request.subject and name not in request.values:
            as_text = IDS in request.as_text or not set(map(type, values)) <= {int, float, type(None)}
        else:
            as_text = name in request.as_text
        columns[name] = array = cells.to_array(values, name, missing, as_text)
        if name in relation.orders and array.type == pa.string():
            levels = pa.array([level.strip(spelling.BLANKS) for level in relation.orders[name]])
            columns[name] = pa.DictionaryArray.from_arrays(pa.compute.index_in(array, levels), levels)
    return normalise(pa.table(columns), request, relation.orders)
