"""Read-only connections to a database, whose password shows in no message and no task's description."""

from __future__ import annotations

import contextlib
import functools
import pathlib
import re
import sqlite3
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote, quote_plus

from dlong.errors import DlongError, library, without_secrets

_URL = re.compile(r"(sqlite|postgres(ql)?|mysql|mariadb|mssql|oracle|duckdb|snowflake|\w+\+\w+)://")
_CONNECT_SECONDS = 10


def sqlalchemy() -> Any:
    """The library."""
    return library("sqlalchemy", "sql", "Reading a database")


def is_database(data: Any) -> bool:
    """Whether `data` is the URL of one, as text or as SQLAlchemy's `URL`."""
    return bool(_URL.match(data)) if isinstance(data, str) else type(data).__module__ == "sqlalchemy.engine.url"


class Database:
    """Where a database is. It travels to the workers with its password, which its text leaves out."""

    def __init__(self, url: Any) -> None:
        try:
            self._url = sqlalchemy().make_url(url)
        except (sqlalchemy().exc.ArgumentError, ValueError):
            self._url = None
        # The rest of a password with a bare @ would be taken for the host, and so be shown.
        if self._url is None or (not self.is_sqlite and "@" in f"{self._url.host}{self._url.database}"):
            raise DlongError(
                "The database's URL cannot be read. It should be like postgresql://user:password@host:5432/name, "
                "with any @ in the password written as %40."
            )
        if self._url.drivername in ("postgres", "postgresql"):
            self._url = self._url.set(drivername="postgresql+psycopg")

    @classmethod
    def in_file(cls, path: str) -> Database:
        """SQLite's."""
        return cls(sqlalchemy().URL.create("sqlite", database=path))

    @property
    def is_sqlite(self) -> bool:
        """Whether it is a file, whose columns take values of any type."""
        return bool(self._url.get_backend_name() == "sqlite")

    def __repr__(self) -> str:
        url = self._url
        if self.is_sqlite:
            return str(url.database)
        return f"{url.get_backend_name()}://{url.host or ''}{f':{url.port}' * bool(url.port)}/{url.database or ''}"

    @contextlib.contextmanager
    def connected(self) -> Iterator[Any]:
        """A connection whose transaction is rolled back. Whatever the database refuses is reported in its own words."""
        sa, failure = sqlalchemy(), None
        try:
            with self._engine().connect() as connection:
                is_postgresql = connection.dialect.name == "postgresql"
                yield connection.execution_options(postgresql_readonly=True) if is_postgresql else connection
        except (sa.exc.SQLAlchemyError, sqlite3.Error) as error:
            failure = str(getattr(error, "orig", None) or error).strip()
        except ImportError as error:
            failure = f"{error}. Install that driver; the extra `sql` has PostgreSQL's."
        if failure is not None:  # outside the handler, so that the first error does not travel along
            raise DlongError(f"The database {self} cannot be read: {self._scrubbed(failure)[:400]}")

    def _engine(self) -> Any:
        sa, url, options = sqlalchemy(), self._url, dict[str, Any]()
        if self.is_sqlite:
            address = f"{pathlib.Path(url.database or '').absolute().as_uri()}?mode=ro"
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
