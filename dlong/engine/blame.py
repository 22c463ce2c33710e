"""Finding the texts that are to blame for a column's refusal, which may lie in any partition."""

from __future__ import annotations

import functools
import operator
from collections import Counter
from collections.abc import Sequence
from typing import Any

from dlong.data.overview import ColumnOverview, column_overview
from dlong.data.pieces import Request, Source
from dlong.data.sources import located
from dlong.engine.executor import Executor, Graph
from dlong.engine.layout import lay_out
from dlong.errors import ColumnError


def texts_of(pieces: Sequence[Any], name: str, executor: Executor) -> Counter[str]:
    """A bounded sample of a column's texts with their counts, from all rows."""
    graph = Graph()
    tasks = [graph.add("dlong-inspect", column_overview, piece, name) for piece in pieces]
    return executor.run("inspecting", graph, [graph.fold("dlong-inspect-sum", _add, tasks)])[0][0].levels


def explained(error: ColumnError, source: Source, executor: Executor) -> ColumnError:
    """One partition's error in the light of the whole column, with the places of the offending values."""
    if error.reword and (name := error.column) in source.names:
        request = Request((name,), None, executor.piece_bytes, as_text=frozenset([name]), grouped=False)
        if texts := texts_of(lay_out(source, request, executor).pieces, name, executor):
            shareable, error = error.shareable, error.reword(texts)
            error.shareable = shareable
    return located(error, source)


def _add(*overviews: ColumnOverview) -> ColumnOverview:
    return functools.reduce(operator.add, overviews)
