"""Text that was meant as something else: numbers with a stray word, dates, and levels that are spelt in two ways."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Mapping

from dlong.errors import ColumnError, listed, option
from dlong.spelling import DATE, MISSING, looks_like_date, looks_numeric, marks_of

_NEARLY_ALL = 0.8
_MANY = 10  # distinct numbers, which are then hardly the codes of a factor
_SHOWN = 3
_DECORATED = re.compile(r"[-+(<>=~ $€£¥]*[0-9][0-9.,' ]*[ %$€£¥)*]*")
_LIKE_MISSING = {"", "n/a", "n.a.", "<na>", "(null)", "\\n", *map(str.lower, MISSING)}


def spoilers(counts: Mapping[str, int]) -> list[str]:
    """If these texts, each in so many rows, are meant as numbers: those that kept them from being read so."""
    words = [text for text in counts if not looks_numeric(text)]
    numerals, by_rows = len(counts) - len(words), sum(counts[text] for text in words) / max(sum(counts.values()), 1)
    if by_rows <= 1 - _NEARLY_ALL or (numerals >= max(_MANY, _NEARLY_ALL * len(counts))):
        return words or _marked(counts)
    decorated = [text for text in words if _DECORATED.fullmatch(text)]
    return decorated if numerals + len(decorated) >= max(_MANY, _NEARLY_ALL * len(counts)) else []


def _marked(texts: Collection[str]) -> list[str]:
    """Numbers that are not plainly whole. Commas come first, and one with a point next."""
    marked = [text for text in texts if not re.fullmatch(r"\s*[-+]?[0-9]+([eE][-+]?[0-9]+)?\s*", text)]
    commas = sorted((text for text in marked if "," in text), key=lambda text: len(marks_of(text)))
    return list(dict.fromkeys([*commas[: _SHOWN - 1], *(text for text in marked if "," not in text), *commas]))


def are_dates(texts: Collection[str]) -> bool:
    """Whether nearly all look so."""
    return sum(map(looks_like_date, texts)) >= max(_NEARLY_ALL * len(texts), 1)


def not_numbers(name: str, texts: Collection[str], start: str, ending: str = "") -> ColumnError:
    """The refusal of a column of text where numbers are needed. `start` says why they are."""
    words = [text for text in texts if not looks_numeric(text)]
    shown = (words or _marked(texts) or list(texts))[:_SHOWN]
    if not words and _marked(texts):
        remedy = (
            f"In a file, the decimal mark is then in doubt: give {option('decimal', ',')}, or the same with a point, "
            "and correct the values that have the other. In a table, convert the column to numbers."
        )
    elif words:
        remedy = f"Correct those values, or if they mean that one is missing, give {option('na', shown[0][:40])}."
    else:
        remedy = "Convert the column to numbers."
    return ColumnError(f"`{name}` {start}, such as {listed(shown)}. {remedy} {ending}".rstrip(), name, shown)


def not_dates(name: str, texts: Collection[str], wanted: str) -> ColumnError:
    """The refusal of a column of text that could not be read as dates."""
    words, dated = [t for t in texts if not looks_like_date(t)], [t for t in texts if looks_like_date(t)]
    parts = {text: found.group("a", "b", "c") for text in dated if (found := DATE.fullmatch(text))}
    short = [text for text, own in parts.items() if max(len(own[0]) * own[0].isdigit(), len(own[2])) < 4]
    forms = {re.sub(r"^[0-9]{4}.*", "year first", text) == "year first": text for text in reversed(dated)}
    if words:
        shown, remedy = words, f"Correct them, or if they mean that one is missing, give {option('na', words[0][:40])}."
    elif short:
        shown, remedy = (
            short,
            f"A year of two digits needs the first that it may be, as in {option('first_year', 1950)}",
        )
        remedy += f", and may need the order, as in {option('date_order', 'dmy')}."
    elif len(forms) > 1:
        shown, remedy = list(forms.values()), "They are written in two ways. Check that day and month were not swapped."
    else:
        shown = sorted(dated, key=lambda text: -max(int(p) if p.isdigit() and len(p) < 3 else 0 for p in parts[text]))
        remedy = (
            f"The order of day and month is never guessed: give {option('date_order', 'dmy')}, or the same with mdy. "
            "Every value must then be a date in that order, and all or none must have a time zone."
        )
    message = f"`{name}` must hold {wanted}, but it holds text, such as {listed(shown[:_SHOWN])}. {remedy}"
    return ColumnError(message, name, shown[:_SHOWN])


def level_warnings(name: str, labels: Collection[str]) -> list[str]:
    """Of levels that may be one, or may be none."""
    notes = []
    if twins := alike(labels):
        notes.append(
            f"`{name}` has levels that differ only in case or spacing: {'; '.join(map(listed, twins[:_SHOWN]))}. "
            "They count as different levels. Correct them if they are the same."
        )
    if missing := [text for text in labels if text.strip().lower() in _LIKE_MISSING]:
        notes.append(
            f"`{name}` has the level {listed(missing)}. If that means that a value is missing, give "
            f"{option('na', missing[0])}."
        )
    return notes


def alike(labels: Collection[str]) -> list[list[str]]:
    """The groups of labels that differ only in case or spacing."""
    groups = defaultdict(list)
    for text in labels:
        groups["".join(text.casefold().split())].append(text)
    return [sorted(group) for group in groups.values() if len(group) > 1]
