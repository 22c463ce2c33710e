"""`dlong.describe`: a paper's first table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dlong import arguments
from dlong.descriptive import running, statistics
from dlong.descriptive.layout import Layout
from dlong.descriptive.steps import tally
from dlong.errors import DlongError
from dlong.results.table import Table, checked_labels


def describe(
    data: Any,
    columns: str | Sequence[str],
    subject: str,
    by: str | None = None,
    time: str | None = None,
    *,
    bins: int | Sequence[Any] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
    max_levels: int = 20,
    storage_options: Mapping[str, Any] | None = None,
) -> Table:
    """Make a paper's first table: subjects, visits, means or shares, and missing values, by group and overall.

    A column in which no subject has two different values is counted by subject, even if its value stands on one row
    alone. Any other is counted by row, and the table says which. Numbers get a mean and a standard deviation. Text,
    categories, truth values and columns of 0 and 1 get counts and shares, and dates get their range.

    Args:
        data: Anything that the estimators take, except a study. It may be larger than memory.
        columns: The names of the columns to describe, or expressions as in a formula, such as `"log(x)"`, `"age > 65"`
            or `"factor(stage)"` for numbers that are codes.
        subject: The name of the column of subject ids. `"site:no"` makes an id of two columns.
        by: A column or an expression whose levels each get a column of the table. Subjects without one get their own.
            If it changes within subjects, each row counts in its own group.
        time: A column or an expression of visits. What is counted by row is then given for each visit too. Numbers or
            dates with more than 30 distinct values go into bins.
        bins: About how many bins `time` has, or a list of the times at which to cut it. A cut begins a bin.
        labels: Your own names for columns and for their levels, such as `{"age": "Age, years", "sex[f]": "Women"}`.
        digits: How many significant digits a column's overall standard deviation has. The rest get as many decimals.
        max_levels: The most rows of levels that a column has. Beyond that the rarest share one, but not in `tidy()`.
        storage_options: The credentials or other settings that fsspec needs if `data` is a URL, such as
            `{"anon": True}` for a public S3 bucket.

    Returns:
        The table. Print it, or use its `to_markdown()`, `to_latex()` or `to_html()`. `tidy()` has the exact numbers.

    Examples:
        >>> table = dlong.describe("examples/pbc.csv", ["age", "sex", "albumin"], subject="id", by="arm")
        >>> for line in table.to_text().splitlines()[:12]:
        ...     print(line)
                                             control  penicillamine        Overall
        Subjects                                 154            158            312
        Visits                                   967            978          1,945
        Visits per subject, mean (SD)      6.3 (3.7)      6.2 (3.9)      6.2 (3.8)
        Visits per subject, range            1 to 16        1 to 16        1 to 16
        Counted by subject
          age, mean (SD)                 48.6 (10.0)    51.4 (11.0)    50.0 (10.6)
          sex, n (%)
            f                             139 (90.3)     137 (86.7)     276 (88.5)
            m                               15 (9.7)      21 (13.3)      36 (11.5)
        Counted by row (visit)
          albumin, mean (SD)           3.383 (0.509)  3.396 (0.497)  3.390 (0.503)
    """
    if isinstance(columns, Mapping) or not isinstance(columns, Iterable):
        raise DlongError(f'`columns` must be a list of names, such as ["age", "sex"], not a {type(columns).__name__}.')
    digits, labels = arguments.whole_number("digits", digits, 1, 15), checked_labels(labels)
    max_levels = arguments.whole_number("max_levels", max_levels, 2)
    source, texts = (
        running.opened(data, storage_options, "describe"),
        [columns] if isinstance(columns, str) else columns,
    )
    nodes = list(dict.fromkeys(running.expression("columns", text, source) for text in texts))
    with running.run(tally, source, subject, by=by, time=time, bins=bins, variables=nodes) as tallied:
        variables = [statistics.described(node, tallied) for node in nodes]
    return Layout(tallied, labels, digits, max_levels).table(variables)
