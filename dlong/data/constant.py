"""A source with one more column, which holds the same text in every row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dlong.data.columns import TEXT
from dlong.data.pieces import Piece, Request, Reshaping, Source
from dlong.errors import DlongError


class WithConstant(Source):
    """The column is added to each piece as it is read, and only if it is asked for."""

    def __init__(self, source: Source, name: str, text: str) -> None:
        self._source, self._name, self._text = source, name, text

    @property
    def names(self) -> Sequence[str]:
        return [*self._source.names, self._name]

    def fingerprint(self) -> Any:
        known = self._source.fingerprint()
        return None if known is None else [known, self._name, self._text]

    def plan(self, request: Request) -> Reshaping:
        if self._name in (request.subject, request.time):
            cause = f"`{self._name}` is the same in all rows, so it can be neither the subject nor the time."
            raise DlongError(cause).sharing(cause)
        inner = replace(request, columns=tuple(name for name in request.columns if name != self._name))
        return Reshaping(self._source, inner, partial(_Extended, self._name, self._text), 1)


@dataclass(frozen=True)
class _Extended(Piece):
    name: str
    text: str
    piece: Piece

    def get(self) -> pa.Table:
        return self._extended(self.piece.get())

    def get_to_keep(self) -> pa.Table:
        return self._extended(self.piece.get_to_keep())

    def head(self, rows: int) -> pa.Table:
        return self._extended(self.piece.head(rows))

    def _extended(self, table: pa.Table) -> pa.Table:
        column = pa.DictionaryArray.from_arrays(np.zeros(len(table), np.int32), [self.text])
        return table.append_column(pa.field(self.name, TEXT, metadata={"origin": "text"}), column)

    def __sizeof__(self) -> int:
        return self.piece.__sizeof__()
