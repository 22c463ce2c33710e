"""SAS, Stata and SPSS files, read in runs of rows. Their own missing codes are missing values."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dlong.data import cells
from dlong.data.columns import normalise
from dlong.data.compression import compression_of, on_disk
from dlong.data.files import File, require_once
from dlong.data.numerals import without_codes
from dlong.data.pieces import Plan, Request, Source
from dlong.data.reading import Reading
from dlong.errors import DlongError, library, listed, option
from dlong.formula.values import level_label

#: By the name that pyreadstat has for the format.
FORMATS = {"sas7bdat": "SAS", "xport": "SAS transport", "dta": "Stata", "sav": "SPSS", "por": "SPSS portable"}
CATALOG = ".sas7bcat"
_CELL_BYTES = 32  # as an object of Python
_CARD_BYTES = 80
#: The usual formats of SAS itself for numbers and times. Any other is taken to hold labels. Text needs none.
_SAS_OWN_FORMATS = re.compile(
    r"\$.*|[DEFZ]?|(BEST|COMMA|DOLLAR|EURO|NUMX|PERCENT|PVALUE|NL|DATE|TIME|TOD|DT|[BE]8601|IS8601|DDMM|MMDD|YYM|HHMM"
    r"|MONYY|WEEKDAT|WORDDAT).*"
)

Labels = Mapping[str, Mapping[Any, str]]


@dataclass(frozen=True)
class _Dataset:
    file: File
    form: str
    encoding: str | None

    @contextlib.contextmanager
    def opened(self) -> Iterator[Any]:
        """A function that takes pyreadstat's options, and gives the columns and their description."""
        pyreadstat = library("pyreadstat", "readers", "Reading a SAS, Stata or SPSS file")
        expected = f"a file of {FORMATS.get(self.form, 'SAS formats')} (it may be cut short or damaged)"
        encoding = {"encoding": self.encoding} if self.encoding and self.form != "por" else {}
        with on_disk(self.file, compression_of(self.file), expected) as path:
            if self.form == "xport" and os.path.getsize(path) % _CARD_BYTES:  # it states no number of rows
                raise OSError(f"its size is no multiple of {_CARD_BYTES} bytes")

            def read(**options: Any) -> Any:
                try:
                    return getattr(pyreadstat, f"read_{self.form}")(path, output_format="dict", **encoding, **options)
                except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
                    is_of_text = isinstance(error, UnicodeError) or "encoding" in str(error)
                    raise OSError(f"{error}. " + f"Try {option('encoding', 'cp1252')}." * is_of_text) from None

            yield read

    def tables(self, request: Request, names: Sequence[str], start: int, stop: int | None) -> Iterator[pa.Table]:
        """These rows, with the stated codes as missing. The last table may be empty."""
        step = _rows_at_once(request, names)
        with self.opened() as read:
            for first in itertools.count(start, step):
                count = step if stop is None else min(step, stop - first)
                found = read(usecols=list(names), row_offset=first, row_limit=count)[0]
                columns = {name: pa.chunked_array([cells.to_array(found[name], name)]) for name in names}
                yield (table := pa.table({n: without_codes(c, request.missing_codes(n)) for n, c in columns.items()}))
                if len(table) < count or first + count == stop or not count:
                    return


class LabelledSource(Source):
    """A column becomes a factor if each of its values has a label, unless the model computes with it."""

    def __init__(self, files: Sequence[File], form: str, reading: Reading) -> None:
        reading.allow(f"a file of {FORMATS[form]}", ("encoding", "codes", *["catalog"] * ("SAS" in FORMATS[form])))
        self._form, self._datasets = form, [_Dataset(file, form, reading.encoding) for file in files]
        self._catalog = _catalog(files[0], reading) if "SAS" in FORMATS[form] else None
        self._described, self._labels, formats = [], [], {}
        self._unknown_formats: dict[str, str] = {}
        if self._catalog:
            with _Dataset(self._catalog, "sas7bcat", reading.encoding).opened() as read:
                formats = {_format_name(name): labels for name, labels in read()[1].value_labels.items()}
        for dataset in self._datasets:
            with dataset.opened() as read:
                self._described.append(described := read(metadataonly=True)[1])
            named = {name: _format_name(own) for name, own in described.original_variable_types.items() if own}
            from_catalog = {name: formats[own] for name, own in named.items() if own in formats}
            self._labels.append(described.variable_value_labels | from_catalog)
            if "SAS" in FORMATS[form]:
                unknown = {name: own for name, own in named.items() if not _SAS_OWN_FORMATS.fullmatch(own)}
                self._unknown_formats |= {name: own for name, own in unknown.items() if own not in formats}

    @property
    def names(self) -> Sequence[str]:
        return list(self._described[0].column_names)

    def version(self) -> Any:
        return [(str(file), file.version) for file in [*(own.file for own in self._datasets), self._catalog] if file]

    def facts(self) -> dict[str, str]:
        facts = {"Format": FORMATS[self._form], "Files": f"{len(self._datasets):,}"}
        facts["Value labels"] = listed(self._labels[0]) or "none"
        return facts | ({"Catalog": str(self._catalog or "none")} if "SAS" in FORMATS[self._form] else {})

    def plan(self, request: Request) -> Plan:
        names, streams = request.names or self.names[:1], list[Any]()
        for dataset, described in zip(self._datasets, self._described, strict=True):
            require_once(dataset.file, described.column_names, names)
        factors, notes = self._factors(request)
        notes += [
            f"`{name}` has the format `{own}`, whose labels are not at hand, so it is read by its codes. Give "
            f"{option('catalog', 'formats.sas7bcat')}, write `factor({name})`, or confirm with {option('codes', name)}."
            for name, own in self._unknown_formats.items()
            if name in request.bare - request.numbers and name not in self.reading.codes
        ]
        step = _rows_at_once(request, names)
        for dataset, described, labels in zip(self._datasets, self._described, self._labels, strict=True):
            own, rows = {name: labels.get(name, {}) for name in factors}, described.number_rows
            is_cut = rows and dataset.file.is_local and not compression_of(dataset.file)
            runs = [(k, min(k + step, rows)) for k in range(0, rows, step)] if is_cut else [(0, None)]
            streams += [(_stream, dataset, request, names, own, *run) for run in runs]
        return Plan(streams=streams, notes=notes)

    def _factors(self, request: Request) -> tuple[list[str], list[str]]:
        """The columns that take their labels, and the warnings. It reads the labelled columns once."""
        names = [name for name in request.values if name not in self.reading.codes and name != request.subject]
        names = [name for name in names if any(name in labels for labels in self._labels)]
        seen: dict[str, dict[Any, str | None]] = {name: {} for name in names}
        for dataset, labels in zip(self._datasets, self._labels, strict=True):
            for table in dataset.tables(request, names, 0, None) if names else ():
                for name, own in seen.items():
                    known = labels.get(name, {})
                    values = table[name].drop_null().unique().to_pylist()
                    own |= {value: known[value] for value in values if value in known}
                    own |= dict.fromkeys([value for value in values if value not in known][:1])
        factors, notes = [], []
        for name, own in seen.items():
            labelled = [f"{level_label(value)} = {text}" for value, text in own.items() if text is not None]
            if name in request.as_text or (len(labelled) == len(own) and name not in request.numbers):
                factors.append(name)
            elif labelled and not own.keys() <= {0, 1}:
                why = "the model computes with it" if name in request.numbers else "some of its values have no label"
                notes.append(
                    f"`{name}` is read by its codes, since {why}. It has labels such as {listed(labelled, 4)}. If one "
                    f"means that a value is missing, give it as `na`; otherwise confirm with {option('codes', name)}."
                )
        return factors, notes


def _format_name(text: str) -> str:
    """Without a width and decimals."""
    return text.upper().rstrip("0123456789.")


def _catalog(file: File, reading: Reading) -> File | None:
    """SAS keeps labels in a file of their own: the one that is stated, or one beside the data."""
    folder, stem = os.path.dirname(file.path), os.path.basename(file.path).partition(".")[0]
    for path in [reading.catalog] if reading.catalog else [f"{folder}/{stem}{CATALOG}", f"{folder}/formats{CATALOG}"]:
        if file.system.isfile(path):
            return File.of(file.system, path, file.system.info(path))
    if reading.catalog:
        raise DlongError(f"There is no catalog at {reading.catalog}. Check the path.")
    return None


def _rows_at_once(request: Request, names: Sequence[str]) -> int:
    return max(request.piece_bytes // (_CELL_BYTES * len(names)), 1)


def _stream(
    dataset: _Dataset, request: Request, names: Sequence[str], labels: Labels, start: int, stop: int | None
) -> Iterator[pa.Table]:
    for table in dataset.tables(request, names, start, stop):
        columns = {name: _labelled(table[name], labels[name]) if name in labels else table[name] for name in names}
        yield normalise(pa.table(columns), request, labels)


def _labelled(column: pa.ChunkedArray, labels: Mapping[Any, str]) -> pa.Array:
    """The levels are in the order of their codes. Codes with the same label are one level."""
    used = column.drop_null().unique()
    codes = sorted({*labels, *used.to_pylist()}, key=lambda code: (isinstance(code, str), code))
    texts = {code: labels.get(code, "").strip() or level_label(code) for code in codes}
    levels = {text: k for k, text in enumerate(dict.fromkeys(texts.values()))}
    places = pa.array([levels[texts[code]] for code in used.to_pylist()], pa.int32())
    rows = pc.index_in(column, used).combine_chunks() if len(used) else pa.nulls(len(column), pa.int32())
    return pa.DictionaryArray.from_arrays(places.take(rows), pa.array(list(levels), pa.string()))
