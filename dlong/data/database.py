"""A table or a query in an SQL database, read in ranges of subjects. Names are quoted, and values bound."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dlong import spelling
from dlong.data import cells
from dlong.data.columns import concatenate, normalise
from dlong.data.connection import Database, sqlalchemy
from dlong.data.drivers import Column
from dlong.data.pieces import IDS, Plan, Request, Source
from dlong.data.queries import Query
from dlong.data.reading import Reading
from dlong.errors import DlongError, listed, option, suggestion

_CELLS_AT_ONCE = 100_000


@dataclass(frozen=True, repr=False)
class _Relation:
    """A table, or else a query. `schema` and `table` are spelt as the database stores them."""

    database: Database
    schema: str | None
    table: str | None
    query: Query | None
    names: Sequence[str] = ()
    columns: Mapping[str, Column] = field(default_factory=dict)

    @property
    def nests(self) -> bool:
        return self.query is None or self.query.nests

    def select(self, *columns: Any) -> Any:
        sa = sqlalchemy()
        if self.query is None:
            return sa.select(*columns).select_from(sa.table(_quoted(self.table), schema=_quoted(self.schema)))
        return sa.select(*columns).select_from(_verbatim(self.query.body).columns().subquery("dlong_rows"))

    def column(self, name: str) -> Any:
        return sqlalchemy().column(_quoted(self.columns[name].stored))

    def whole(self) -> Any:
        """What the user would run. With fewer columns the database might read an index, in another order."""
        return self.select(sqlalchemy().text("*")) if self.query is None else _verbatim(str(self.query))

    def described(self, connection: Any) -> _Relation:
        """With its columns. That a query can be a subquery also shows that it only reads."""
        sa = sqlalchemy()
        statement = self.select(sa.text("*")).where(sa.false())
        if self.query and self.query.preamble:
            statement = _verbatim(f"{self.query.preamble}SELECT * FROM ({self.query.body}\n) AS dlong_rows WHERE 0 = 1")
        with connection.execute(statement) as result:
            names = list(map(str, result.keys()))
            columns = [Column.of(own, self.database.dialect) for own in result.cursor.description]
        found = dict(zip(names, columns, strict=True))
        if self.table and self.database.dialect not in ("sqlite", "duckdb"):
            for own in sa.inspect(connection).get_columns(_quoted(self.table), _quoted(self.schema)):
                if isinstance(own["type"], sa.Enum) and own["name"] in found:
                    found[own["name"]] = found[own["name"]]._replace(levels=own["type"].enums)
        return replace(self, names=names, columns=found)


class DatabaseSource(Source):
    """The database counts each subject's rows, and each task then asks for one range of ids.

    Rows whose order matters, since they are predicted or the query states one, come in a single stream.
    """

    untyped = True  # SQLite lets one cell of a numeric column hold text

    def __init__(self, database: Database, reading: Reading) -> None:
        reading.allow("a database", ("table", "query"))
        if reading.table and reading.query:
            raise DlongError("Give `table` or `query`, not both.")
        query = Query.of(reading.query, database.dialect) if reading.query else None
        with database.connected() as connection:
            relation = _Relation(database, None, None, query) if query else _table(database, connection, reading.table)
            self._relation = relation.described(connection)
        self.paths = database.paths

    @property
    def names(self) -> Sequence[str]:
        return self._relation.names

    def facts(self) -> dict[str, str]:
        own = self._relation
        return {"Format": f"the database {own.database}", "Table": own.table or "a query"}

    def plan(self, request: Request) -> Plan:
        names, relation = request.names or self.names[:1], self._relation
        if not (request.grouped and request.subject) or request.joined or not relation.nests:
            return Plan(streams=[(_stream, relation, request, names, None)])
        sa, subject = sqlalchemy(), relation.column(request.subject)
        rows, cuts = 0, list[Any]()
        with relation.database.connected() as connection:
            total = connection.execute(relation.select(sa.func.count())).scalar_one()
            target = total / request.piece_count(8 * len(names) * total + 1)
            if target < total and relation.columns[request.subject].kind not in ("bit", "bits"):
                counts = relation.select(subject, sa.func.count()).where(subject.is_not(None))
                counts = counts.group_by(subject).order_by(subject).execution_options(yield_per=_CELLS_AT_ONCE)
                for first, count in connection.execute(counts):
                    if rows >= target:
                        rows, cuts = 0, [*cuts, first]
                    rows += count
            cuts = cuts if _ascend(cuts, relation, subject, connection) else []
        ranges = itertools.pairwise([None, *cuts, None])
        return Plan(streams=[(_stream, relation, request, names, own) for own in ranges], rows=total)


def _ascend(cuts: Sequence[Any], relation: _Relation, subject: Any, connection: Any) -> bool:
    """Whether sorted ids also compare in that order. An enumeration may be sorted by position, and compared as text."""
    if relation.database.dialect not in ("mysql", "duckdb") or len(cuts) < 2 or not isinstance(cuts[0], str):
        return True
    sa = sqlalchemy()
    backwards = [sa.and_(subject == _bound(low), subject >= _bound(high)) for low, high in itertools.pairwise(cuts)]
    return connection.execute(relation.select(subject).where(sa.or_(*backwards)).limit(1)).first() is None


def _quoted(name: str | None) -> Any:
    return name and sqlalchemy().quoted_name(name, quote=True)


def _bound(value: Any) -> Any:
    return sqlalchemy().bindparam(None, value, sqlalchemy().types.NullType())  # so that the column's type counts


def _verbatim(text: str) -> Any:
    return sqlalchemy().text(text.replace(":", r"\:") + "\n")  # a colon would name a parameter


def _table(database: Database, connection: Any, name: str | None) -> _Relation:
    inspector = sqlalchemy().inspect(connection)
    tables, schema = sorted([*inspector.get_table_names(), *inspector.get_view_names()]), None
    if name is None and len(tables) != 1:
        raise DlongError(
            f"The database {database} has {listed(tables, 20) or 'no table'}. Choose one, as in "
            f"{option('table', tables[0] if tables else 'visits')}, or give a `query`."
        )
    table = next((own for own in tables if name in (own, None)), name)  # the listed one knows if it needs quotes
    if table not in tables:
        schemas = {own.rpartition(".")[2].lower() for own in inspector.get_schema_names()}  # DuckDB's are `file.schema`
        if str(table).partition(".")[0].lower() in schemas:
            schema, _, table = str(table).partition(".")
    if not table or not inspector.has_table(table, schema):
        raise DlongError(f"The database {database} has no table {listed([name])}. {suggestion(str(name), tables)}")
    if connection.dialect.requires_name_normalize:  # Oracle stores an ordinary name in capitals
        schema, table = map(connection.dialect.denormalize_name, (schema, table))
    return _Relation(database, schema, table, None)


def _stream(
    relation: _Relation, request: Request, names: Sequence[str], ids: tuple[Any, Any] | None
) -> Iterator[pa.Table]:
    """The rows from one id up to another, or without `ids` all."""
    statement, sent = relation.select(*map(relation.column, names)), names
    if ids is not None:
        statement = _range(statement, relation.column(str(request.subject)), *ids)
    elif not (request.grouped and relation.nests):
        statement, sent = relation.whole(), relation.names
    places = {name: sent.index(name) for name in names}
    waiting = [_table_of(dict.fromkeys(names, ()), relation, request)]
    with relation.database.connected() as connection:
        batch = max(min(_CELLS_AT_ONCE, request.piece_bytes // 8) // len(sent), 1)
        for rows in connection.execute(statement.execution_options(yield_per=batch)).partitions():
            if sum(table.nbytes for table in waiting) > request.piece_bytes:
                yield concatenate(waiting)
                waiting = []
            values = list(zip(*rows, strict=True))
            waiting.append(_table_of({name: values[k] for name, k in places.items()}, relation, request))
    yield concatenate(waiting)


def _range(statement: Any, ids: Any, low: Any, high: Any) -> Any:
    """The first range also has the rows without an id."""
    if low is not None:
        statement = statement.where(ids >= _bound(low))
    if high is not None:
        below = ids < _bound(high)
        statement = statement.where(sqlalchemy().or_(below, ids.is_(None)) if low is None else below)
    return statement.order_by(ids)


def _table_of(raw: Mapping[str, Sequence[Any]], relation: _Relation, request: Request) -> pa.Table:
    """SQLite keeps the words for missing values of a text file that it imports."""
    columns = {}
    orders = {name: levels for name in raw if (levels := relation.columns[name].levels)}
    for name in raw:
        values = relation.columns[name].meant(raw[name], name in request.id_columns)
        words = [code for code in request.missing_codes(name) if not spelling.looks_numeric(code)]
        missing = {*(spelling.MISSING if relation.database.is_sqlite else [""]), *words}
        if name in request.id_columns and name not in request.values:
            as_text = IDS in request.as_text or not set(map(type, values)) <= {int, float, np.float32, type(None)}
        else:
            as_text = name in request.as_text
        columns[name] = array = cells.to_array(values, name, missing, as_text)
        if name in orders and array.type == pa.string():
            levels = pa.array([level.strip(spelling.BLANKS) for level in orders[name]])
            columns[name] = pa.DictionaryArray.from_arrays(pa.compute.index_in(array, levels), levels)
    return normalise(pa.table(columns), request, orders)
