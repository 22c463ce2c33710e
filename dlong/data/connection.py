"""Read-only connections to a database, whose password shows in no message and no task's description."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import os
import pathlib
import re
import sqlite3
import time
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote, quote_plus

from dlong.errors import DlongError, library, without_secrets

_URL = re.compile(r"(sqlite|postgres(ql)?|mysql|mariadb|mssql|oracle|duckdb|snowflake|\w+\+\w+)://")
_CONNECT_SECONDS = 10
_PAUSES = (0.01, 0.05, 0.2, 1.0)  # seconds
_DRIVERS = "the extra `sql` has PostgreSQL's and MariaDB's, and the extra `duckdb` has DuckDB's"


def sqlalchemy() -> Any:
    """The library."""
    return library("sqlalchemy", "sql", "Reading a database")


def is_database(data: Any) -> bool:
    """Whether `data` is the URL of one, as text or as SQLAlchemy's `URL`."""
    return bool(_URL.match(data)) if isinstance(data, str) else type(data).__module__ == "sqlalchemy.engine.url"


def sqlite_uri(path: pathlib.PurePath) -> str:
    """To open an absolute path read-only. SQLite refuses a host in a URI, so that of a network path is in its path."""
    text = path.as_posix()
    return f"file://{'/' * (not text.startswith('/'))}{quote(os.fsencode(text), safe='/:')}?mode=ro"


def _plain_duckdb(path: str, read_only: bool) -> Any:
    """A connection without the settings that SQLAlchemy's dialect adds."""
    duckdb, engine = (library(name, "duckdb", "Reading DuckDB") for name in ("duckdb", "duckdb_engine"))
    return engine.ConnectionWrapper(duckdb.connect(path, read_only=read_only))


class Database:
    """Where a database is. It travels to the workers with its password, which its text leaves out."""

    def __init__(self, url: Any) -> None:
        try:
            self._url = sqlalchemy().make_url(url)
        except (sqlalchemy().exc.ArgumentError, ValueError):
            self._url = None
        # The rest of a password with a bare @ would be taken for the host, and so be shown.
        if self._url is None or (not self._is_file and "@" in f"{self._url.host}{self._url.database}"):
            raise DlongError(
                "The database's URL cannot be read. It should be like postgresql://user:password@host:5432/name, "
                "with any @ in the password written as %40."
            )
        if self._url.drivername in ("postgres", "postgresql"):
            self._url = self._url.set(drivername="postgresql+psycopg")
        elif self._url.drivername in ("mysql", "mariadb") and not importlib.util.find_spec("MySQLdb"):
            self._url = self._url.set(drivername="mysql+pymysql")

    @classmethod
    def in_file(cls, path: str) -> Database:
        """SQLite's."""
        return cls(sqlalchemy().URL.create("sqlite", database=path))

    @property
    def dialect(self) -> str:
        """SQLAlchemy's name for it, but MySQL's for MariaDB."""
        return str(self._url.get_backend_name()).replace("mariadb", "mysql")

    @property
    def _is_file(self) -> bool:
        return self.dialect in ("sqlite", "duckdb")

    @property
    def paths(self) -> list[str]:
        """Its file, if it is one."""
        return [str(self._url.database)] if self._is_file else []

    @property
    def is_sqlite(self) -> bool:
        """Whether it is a file, whose columns take values of any type."""
        return self.dialect == "sqlite"

    def __repr__(self) -> str:
        url = self._url
        if self._is_file:
            return str(url.database)
        return f"{url.get_backend_name()}://{url.host or ''}{f':{url.port}' * bool(url.port)}/{url.database or ''}"

    @contextlib.contextmanager
    def connected(self) -> Iterator[Any]:
        """A connection whose transaction is rolled back. Whatever the database refuses is reported in its own words."""
        sa, failure = sqlalchemy(), None
        try:
            with self._connect() as connection:
                if self.dialect == "mysql":  # whose older tables know no rollback
                    connection.exec_driver_sql("SET SESSION TRANSACTION READ ONLY")
                is_postgresql = self.dialect == "postgresql"
                yield connection.execution_options(postgresql_readonly=True) if is_postgresql else connection
        except (ImportError, sa.exc.NoSuchModuleError) as error:
            failure = f"{error}. Install that driver; {_DRIVERS}."
        except (sa.exc.SQLAlchemyError, sqlite3.Error) as error:
            failure = str(getattr(error, "orig", None) or error).strip()
        if failure is not None:  # outside the handler, so that the first error does not travel along
            raise DlongError(f"The database {self} cannot be read: {self._scrubbed(failure)[:400]}")

    def _connect(self) -> Any:
        if self.dialect != "duckdb" or (self._url.database or ":memory:").startswith(":memory:"):
            return self._engine().connect()
        for pause in _PAUSES:
            try:
                return self._connect_to_duckdb()
            except sqlalchemy().exc.DBAPIError as error:
                if "file handle conflict" not in str(error):  # while another task's connection is closing
                    raise
            time.sleep(pause)
        return self._connect_to_duckdb()

    def _connect_to_duckdb(self) -> Any:
        """All of a process's connections to a file must have the same settings, and the user may have one open."""
        plain = functools.partial(_plain_duckdb, self._url.database)
        attempts: list[dict[str, Any]] = [{"connect_args": {"read_only": True}}, {"creator": lambda: plain(True)}, {}]
        for options in attempts:
            try:
                return self._engine(**options).connect()
            except sqlalchemy().exc.DBAPIError as error:
                if "different configuration" not in str(error):
                    raise
        return self._engine(creator=lambda: plain(False)).connect()

    def _engine(self, **options: Any) -> Any:
        sa, url = sqlalchemy(), self._url
        if self.is_sqlite:
            address = sqlite_uri(pathlib.Path(url.database or "").absolute())
            url, options["creator"] = "sqlite://", functools.partial(sqlite3.connect, address, uri=True)
        elif "+psycopg" in url.drivername and "connect_timeout" not in url.query:
            options["connect_args"] = {"connect_timeout": _CONNECT_SECONDS}
        return sa.create_engine(url, poolclass=sa.NullPool, hide_parameters=True, **options)

    def _scrubbed(self, text: str) -> str:
        query = self._url.normalized_query
        secrets = [
            own for key, values in query.items() if re.search("(?i)pass|pwd|secret|token|odbc", key) for own in values
        ]
        for secret in filter(None, [self._url.password, *secrets]):
            for form in (secret, quote(secret, safe=""), quote_plus(secret)):
                text = text.replace(form, "***")
        return " ".join(without_secrets(text).split())
