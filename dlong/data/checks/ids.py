"""The one check for ids that split a subject in two, or merge several into one."""

from __future__ import annotations

import contextlib
import functools
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlong import spelling
from dlong.data.buffers import bytes_of
from dlong.data.checks.codes import Range, range_among
from dlong.data.grouping import group
from dlong.data.ids import SCIENTIFIC, ids_as_text, last_parts, plain_spelling
from dlong.data.pieces import Piece
from dlong.data.reading import EXACT, LOOSE
from dlong.errors import listed, option
from dlong.numerics.arrays import Array, Ints

#: Of more ids than this, those with the least hashes are compared. Two spellings of one id are both in, or both out.
MOST_KEYS = 2**24
_SHOWN = 3
_TOTALS = "total,totals,totale,grand total,subtotal,sum,summe,gesamt,mean,average,median,overall".split(",")  # noqa: SIM905
_STAND_INS = (*spelling.LIKE_MISSING, "\\N", "none", "nat", "unknown", "missing", "-", "?", "#ref!", "#value!")
_DITTOS = ('"', "ditto", "\u3003")
_WORDS = (*filter(None, _STAND_INS), *_DITTOS, *_TOTALS, *(f"{word}:" for word in _TOTALS))
#: Codes among ids that are no numbers, such as `P-101`.
_CODES = ("0", "-1", "-9", *(sign + "9" * digits for sign in ("", "-") for digits in range(2, 7)))
_SCIENTIFIC = "a few digits by scientific notation"
#: How whole numbers lose digits: from which size on, and the test that one has been through it.
_ROUNDINGS = {
    "six digits, as Excel saves them": (10**11, lambda ids: _end_in_zeros(ids, 6)),
    "fifteen digits, as Excel keeps them": (10**15, lambda ids: _end_in_zeros(ids, 15)),
    "the digits of a floating-point number": (2**53, lambda ids: _survive(ids, np.float64)),
    "single precision, as in Stata's `float`": (2**24, lambda ids: _survive(ids[ids % 10 > 0], np.float32)),
}
_LEAST_ROUNDED = 8  # ids, since a few may be round by chance
_GLANCE = 100


@dataclass(frozen=True)
class IdFindings:
    """What the ids of some subjects show. `keys` has the hash of each one's plain spelling, if they are text."""

    keys: Array = field(default_factory=lambda: np.zeros(0, np.uint64))
    numbers: Range | None = field(default_factory=Range)  # None unless all ids are whole numbers
    long: Counter[tuple[str, bool]] = field(default_factory=Counter)  # by each rounding, and whether they show it
    greatest: int = 0
    scientific: tuple[str, ...] = ()
    rows_of_zero: int = 0
    most_rows: int = 0  # of any other id
    largest: tuple[tuple[int, int], ...] = ()  # the rows and keys of the two text ids with the most rows
    has_one: bool = False  # in which case 0 may be the first subject's number

    @classmethod
    def of(cls, ids: pa.ChunkedArray, sizes: Ints) -> IdFindings:
        """From each subject's id and number of rows."""
        found = cls(numbers=None)
        if not len(ids):
            return cls()
        if ids.type == pa.large_string():
            keys, first = plain_spelling(ids).keys, int(sizes.argmax())
            places = [first, int(np.where(np.arange(len(sizes)) == first, 0, sizes).argmax())][: len(sizes)]
            largest = tuple((int(sizes[k]), int(keys[k])) for k in places)
            found = replace(found, keys=keys, scientific=_scientific(ids), largest=largest)
            with contextlib.suppress(pa.ArrowInvalid):
                ids[:1].cast(pa.int64())  # which mostly shows at once that they are no numbers
                ids = ids.cast(pa.int64())
        if ids.type != pa.int64():
            return found
        numbers = ids.to_numpy()
        greatest, long, is_zero = int(numbers.max()), Counter[tuple[str, bool]](), numbers == 0
        for name, (size, shows) in _ROUNDINGS.items():
            if greatest >= size:
                if not shows(first := numbers[:_GLANCE][numbers[:_GLANCE] >= size].astype(np.uint64)).all():
                    long[name, False] = len(first)  # one is enough to rule it out
                    continue
                rounded = shows(numbers[numbers >= size].astype(np.uint64))
                long.update({(name, True): int(rounded.sum()), (name, False): int((~rounded).sum())})
        rows = int(sizes[is_zero].sum()), int(sizes.max(initial=0, where=~is_zero))
        return cls(
            found.keys, range_among(numbers)[0], long, greatest, (), *rows, found.largest, bool((numbers == 1).any())
        )

    @classmethod
    def total(cls, parts: Sequence[IdFindings]) -> IdFindings:
        """Those of several pieces together."""
        keys, ranges = np.concatenate([own.keys for own in parts]), [own.numbers for own in parts if own.numbers]
        return cls(
            keys if len(keys) <= MOST_KEYS else np.partition(keys, MOST_KEYS)[:MOST_KEYS].copy(),
            Range.total(ranges) if len(ranges) == len(parts) else None,
            sum((own.long for own in parts), Counter()),
            max(own.greatest for own in parts),
            tuple(sorted({text for own in parts for text in own.scientific})[:_SHOWN]),
            sum(own.rows_of_zero for own in parts),
            max(own.most_rows for own in parts),
            tuple(sorted((pair for own in parts for pair in own.largest), reverse=True)[:2]),
            any(own.has_one for own in parts),
        )

    def words(self) -> dict[int, str]:
        """The texts that are no subject's id, by their keys. A code such as 999 is one if it has the most rows."""
        if self.numbers is None and len(self.largest) > 1 and self.largest[0][0] > self.largest[1][0]:
            return {**_keyed(_WORDS), **{k: own for k, own in _keyed(_CODES).items() if k == self.largest[0][1]}}
        return _keyed(_WORDS)

    def codes(self) -> list[str | int | float]:
        """The ids that stand out among whole numbers."""
        if self.numbers is None:
            return []
        least = min([self.numbers.least, *self.numbers.codes])
        codes = {
            *self.numbers.suspects(),
            *[least] * (least == -1),
            *[0.0] * (not self.has_one and self.rows_of_zero > 2 * self.most_rows > 0),
        }
        return list(map(self.numbers.shown, sorted(codes)))

    def narrowed(self) -> tuple[IdFindings, int]:
        """With only a few keys of ids that need a closer look; and how many spellings are shared."""
        (keys := self.keys).sort()  # in place, since they may be many, and their order means nothing
        if not len(keys):
            return self, 0
        shared, words = np.unique(keys[1:][keys[1:] == keys[:-1]]), np.array(list(self.words()), np.uint64)
        words = words[keys[np.minimum(np.searchsorted(keys, words), len(keys) - 1)] == words]
        return replace(self, keys=np.union1d(shared[:_SHOWN], words)), len(shared)


@dataclass(frozen=True)
class PartFindings:
    """What the last column of an id such as `site:no` shows. Its values recur, so they are not compared."""

    found: IdFindings = field(default_factory=IdFindings)
    suspects: frozenset[tuple[int, str]] = frozenset()

    @classmethod
    def of(cls, ids: pa.ChunkedArray) -> PartFindings:
        """From the subjects' whole ids."""
        found = IdFindings.of(values := last_parts(ids), np.ones(len(values), np.int64))
        suspects = _with_keys(values, found.keys, np.array(list(_keyed(_WORDS)), np.uint64))
        return cls(replace(found, keys=found.keys[:0], rows_of_zero=0, largest=()), frozenset(suspects))

    def __add__(self, other: PartFindings) -> PartFindings:
        return PartFindings(IdFindings.total([self.found, other.found]), self.suspects | other.suspects)

    def warnings(self, name: str) -> list[str]:
        """Those of `id_warnings`."""
        return id_warnings(self.found, 0, list(self.suspects), name)


def ids_with(piece: Piece, keys: Array) -> list[tuple[int, str]]:
    """A piece's ids whose plain spellings have these hashes."""
    if (ids := piece.ids()).type != pa.large_string():
        return []
    ids = pa.chunked_array([ids.drop_null().unique()])
    return _with_keys(ids, plain_spelling(ids).keys, keys)


def _with_keys(ids: pa.ChunkedArray, own: Array, keys: Array) -> list[tuple[int, str]]:
    chosen = np.flatnonzero(np.isin(own, keys))
    return list(zip(own[chosen].tolist(), ids.take(chosen).to_pylist(), strict=True))


def id_warnings(found: IdFindings, shared: int, suspects: Sequence[tuple[int, str]], name: str) -> list[str]:
    """`suspects` are what `ids_with` gives for the narrowed keys."""
    by_key, notes, confirm = defaultdict(list), [], f"confirm with {option('ids', EXACT)}"
    for key, text in sorted(suspects):
        by_key[key].append(text)
    if twins := sorted(texts for texts in by_key.values() if len(texts) > 1):
        more = f"; and {shared - len(twins):,} more" * (shared > len(twins))
        notes.append(
            f"Some ids in `{name}` differ only in spelling: {'; '.join(listed(own, 4) for own in twins)}{more}. They "
            f"count as different subjects. If they are the same, give {option('ids', LOOSE)}; otherwise {confirm}."
        )
    for key in sorted(by_key.keys() & (words := found.words()).keys(), key=by_key.__getitem__):
        if words[key] in _TOTALS:
            doubt = "If it sums up the others,"
        elif words[key] in _DITTOS:
            doubt = "If it repeats the id above, write that out. To leave its rows out,"
        else:
            doubt = "If that means that the id is missing, its rows are not one subject's. Then"
        notes.append(
            f"`{name}` has the id {listed(by_key[key])}, which counts as a subject. {doubt} give "
            f"{option('na', {name: by_key[key][0]})}; otherwise {confirm}."
        )
    if codes := found.codes():
        notes.append(
            f"`{name}` has the id {listed(codes)}, which stands out from the others. If it means that the id is "
            f"missing, its rows are not one subject's. Then give {option('na', {name: codes[0]})}; otherwise {confirm}."
        )
    rounded = [how for how in _ROUNDINGS if found.long[how, True] >= _LEAST_ROUNDED and not found.long[how, False]]
    if found.scientific or rounded:
        examples, how = found.scientific or [found.greatest], _SCIENTIFIC if found.scientific else rounded[0]
        notes.append(
            f"Ids in `{name}`, such as {listed(examples)}, seem to be rounded to {how}, so different subjects may have "
            f"been merged. Export them again, as text; or if they are whole, {confirm}."
        )
    return notes


@dataclass(frozen=True)
class Unmatched:
    """Of the `subjects` that are to be predicted, `count` have no observed rows. `twins` spell one id in two ways."""

    subjects: int = 0
    count: int = 0
    examples: tuple[str, ...] = ()
    twins: tuple[str, ...] = ()

    @classmethod
    def of(cls, wanted: pa.ChunkedArray, observed: pa.ChunkedArray) -> Unmatched:
        """From one id for each subject."""
        texts, known = ids_as_text(wanted), ids_as_text(observed)
        texts = texts.filter(pc.invert(pc.is_in(texts, known)))
        found = cls(len(wanted), len(texts), tuple(texts[:_SHOWN].to_pylist()))
        if not (len(texts) and len(known)):
            return found
        twins = pc.index_in(plain_spelling(texts).texts, plain_spelling(known).texts)
        if (first := pc.index(twins.is_valid(), True).as_py()) < 0:
            return found
        return replace(found, twins=(texts[first].as_py(), known[twins[first].as_py()].as_py()))

    def __add__(self, other: Unmatched) -> Unmatched:
        examples = (self.examples + other.examples)[:_SHOWN]
        return Unmatched(self.subjects + other.subjects, self.count + other.count, examples, self.twins or other.twins)

    def warnings(self) -> list[str]:
        """One, if there are any such subjects."""
        text = (
            f"{self.count:,} of {self.subjects:,} subjects, such as {listed(self.examples)}, have no outcome in "
            "`observed`, so they get the population's prediction."
        )
        if self.twins:
            text += (
                f" The id {listed(self.twins[:1])} is spelt {listed(self.twins[1:])} there. To match such ids, pass "
                f'both tables through `dlong.read(data, ids="{LOOSE}")`.'
            )
        return [text] if self.count else []


def repeated_ids(piece: Piece) -> Counter[str]:
    """How many of a piece's ids stand in several rows, under the empty text; and the rows of the first few."""
    groups = group(ids := piece.ids().drop_null())
    repeated = np.flatnonzero((sizes := np.diff(groups.offsets)) > 1)
    examples = sorted(zip(map(str, ids.take(groups.firsts[repeated]).to_pylist()), sizes[repeated], strict=True))
    return Counter({"": len(repeated), **dict(examples[:_SHOWN])})


def wide_warnings(repeated: Counter[str], name: str) -> list[str]:
    """From the sum of `repeated_ids`. A wide table usually has one row for each subject."""
    if not (count := repeated[""]):
        return []
    return [
        f"In the wide table, {count:,} id{'s' * (count > 1)} in `{name}` stand{'s' * (count == 1)} in several rows, "
        f"such as {listed(sorted(filter(None, repeated))[:_SHOWN])}. Rows with one id count as one subject. If ids "
        f"start anew in each arm or site, name both columns, as in `(1 | arm:{name})`; otherwise confirm with "
        f"{option('ids', EXACT)}."
    ]


@functools.cache
def _keyed(words: tuple[str, ...]) -> dict[int, str]:
    keys = plain_spelling(pa.chunked_array([words], pa.large_string())).keys
    return {key: word.rstrip(":") for key, word in zip(keys.tolist(), words, strict=True)}


def _scientific(ids: pa.ChunkedArray) -> tuple[str, ...]:
    if not any((bytes_of(chunk) == ord("+")).any() for chunk in ids.chunks):
        return ()
    texts = ids.filter(pc.match_substring_regex(ids, SCIENTIFIC)).to_pylist()
    return tuple(sorted(filter(_lacks_digits, texts))[:_SHOWN])


def _lacks_digits(text: str) -> bool:
    """R writes a round number such as `1.2e+07` so, and loses nothing. Excel, Stata and C cut any number short."""
    mantissa, _, exponent = text.lower().partition("e+")
    decimals, power = mantissa[2:], int(exponent)
    is_from_r = "e" in text and power < 15 and len(decimals) < 4 and not decimals[1:].endswith("0")
    return len(decimals) < power and not is_from_r


def _survive(ids: Array, precision: type) -> Array:
    """Whether a float holds each one."""
    return ids.astype(precision).astype(np.uint64) == ids


def _end_in_zeros(ids: Array, kept: int) -> Array:
    """Whether all but so many of each one's digits are zeros."""
    powers = 10 ** np.arange(20, dtype=np.uint64)
    return ids % powers[np.searchsorted(powers, ids, side="right") - kept] == 0
