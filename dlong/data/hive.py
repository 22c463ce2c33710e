"""Columns that stand in the names of folders, as in `arm=b/part-0.parquet`."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Sequence
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from dlong import spelling
from dlong.data.files import File

_MISSING = "__HIVE_DEFAULT_PARTITION__"
_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def folder_columns(files: Sequence[File], schema: pa.Schema, texts: Collection[str]) -> dict[str, pa.Array]:
    """Each file's value, for the keys that all paths have and the files' schema lacks. `texts` are known to be text."""
    found = [dict(re.findall(r"/([^/=]+)=([^/]*)(?=/)", f"/{file.path}")) for file in files]
    keys = [key for key in found[0] if all(key in own for own in found) and unquote(key) not in schema.names]
    values = {unquote(key): [None if own[key] == _MISSING else unquote(own[key]) for own in found] for key in keys}
    return {name: pa.array(own, pa.string()) if name in texts else _typed(own) for name, own in values.items()}


def _typed(values: list[Any]) -> pa.Array:
    """`007` stays text, and so does a whole number too long to be exact."""
    texts, known = pa.array(values, pa.string()), set(values) - {None}
    kinds = [pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC")]
    if all(_NUMBER.fullmatch(text) for text in known):
        kinds = [pa.int64() if all(text.lstrip("-").isdigit() for text in known) else pa.float64()]
    elif known <= {*spelling.TRUE, *spelling.FALSE}:
        kinds = [pa.bool_()]
    for kind in kinds:
        with contextlib.suppress(pa.ArrowException):
            return texts.cast(kind)
    return texts
