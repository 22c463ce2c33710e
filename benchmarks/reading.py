"""Reading a table, from its path to partitions of whole subjects, beside pyarrow's bare read of the same columns.

python benchmarks/reading.py
"""

import csv
import gzip
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.csv
from common import describe_machine, finish, print_table, target, timed

from dlong.data.pieces import Request
from dlong.data.sources import open_source
from dlong.engine.executor import open_executor
from dlong.engine.layout import lay_out
from dlong.simulate import blb_normal

ROUNDS = 41


def read(path: Path, columns: tuple[str, ...]) -> int:
    """All that a fit does before its first round."""
    with open_executor("reading") as executor:
        layout = lay_out(open_source(path), Request(columns, "id", executor.piece_bytes), executor)
        return sum(layout.rows)  # which are parsed, and held in memory


def compare(path: Path, columns: tuple[str, ...], separator: str = ",", decimal: str = ".") -> list[float]:
    """The medians of both times and of their ratio. The two take turns, so a slow spell of the machine meets both."""
    options = {
        "parse_options": pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values="breaks" in path.name),
        "convert_options": pyarrow.csv.ConvertOptions(include_columns=["id", *columns], decimal_point=decimal),
    }
    readers = (lambda: read(path, columns), lambda: len(pyarrow.csv.read_csv(path, **options)))
    assert readers[0]() == readers[1]()
    ours, theirs = np.transpose([[timed(own, 1, warm=False)[0] for own in readers] for _ in range(ROUNDS)])
    return list(np.median([ours, theirs, ours / theirs], axis=1))


def main() -> None:
    describe_machine()
    numbers = blb_normal(50_000).compute().round(4)
    every = tuple(numbers.columns[1:])
    few = every[:4]
    mixed = numbers[list(few)].assign(
        id=numbers["id"].map("P{:06}".format), arm=np.array(["Control", "Low dose", "High dose"])[numbers["id"] % 3]
    )
    cases = [
        ("Clean, all 22 columns", numbers, every, {}),
        ("Clean, 5 of 22 columns", numbers, few, {}),
        ("Clean, with a text id and a factor", mixed, (*few, "arm"), {}),
        ("Clean, with text quoted as R does", mixed, (*few, "arm"), {"quoting": csv.QUOTE_NONNUMERIC}),
        ("Semicolons and decimal commas", mixed, (*few, "arm"), {"sep": ";", "decimal": ","}),
        ("Quoted line breaks", mixed.assign(note="a\nb"), (*few, "arm"), {}),
        ("gzip", mixed, (*few, "arm"), {}),
    ]
    rows, ratios = [], []
    with tempfile.TemporaryDirectory() as folder:
        for name, table, columns, options in cases:
            content, path = table.to_csv(index=False, **options).encode(), Path(folder, f"{name}.csv")
            if name == "gzip":
                content, path = gzip.compress(content, 1), path.with_suffix(".csv.gz")
            path.write_bytes(content)
            ours, theirs, ratio = compare(path, columns, options.get("sep", ","), options.get("decimal", "."))
            rows.append([name, f"{len(content) / 1e6:.0f}", f"{ours:.3f}", f"{theirs:.3f}", f"{ratio:.2f}"])
            ratios += [ratio] * name.startswith("Clean")
    print_table(["1M rows", "MB", "dlong, s", "pyarrow, s", "Ratio"], rows)
    target("a clean CSV reads within 1.3 times pyarrow's time", max(ratios) <= 1.3)
    finish()


if __name__ == "__main__":
    main()
