"""Every ordinary way to keep a table in a workbook gives the clean fit, or a message that names the cause."""

import datetime
import gzip

import openpyxl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from samples import FORMULA, assert_reads_as_clean, make_sample, read_back
from support import refused, settings

import dlong

SAMPLE = make_sample()


def grid(table=SAMPLE, missing=None):
    return [list(table), *table.astype(object).where(table.notna(), missing).to_numpy().tolist()]


def some(column, change, table=SAMPLE):
    """With every third value changed."""
    values = table[column].astype(object)
    return table.assign(**{column: values.mask((table.index % 3 == 1) & values.notna(), values.map(change))})


def saved(folder, rows, edit=lambda sheet: None, name="a.xlsx"):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    edit(book.active)
    book.save(folder / name)
    return folder / name


def merge_ids(sheet):
    for _, rows in SAMPLE.groupby("id"):
        sheet.merge_cells(f"A{rows.index[0] + 2}:A{rows.index[-1] + 2}")


def add_sheet(sheet, rows, state="visible"):
    other = sheet.parent.create_sheet("Other", 0)
    sheet.parent.active, other.sheet_state = 1, state
    for row in rows:
        other.append(row)


VARIANTS = {
    "clean": [grid()],
    "a title": [[["Costs by visit"], ["Exported", datetime.date(2021, 3, 4)], [], *grid()]],
    "a merged title": [[["Costs"], *grid()], lambda sheet: sheet.merge_cells("A1:E1")],
    "empty rows and columns": [[[None, *row] for rows in ([[]], grid()[:9], [[" "]], grid()[9:]) for row in rows]],
    "spaces around text": [[[f" {cell}\xa0" if isinstance(cell, str) else cell for cell in row] for row in grid()]],
    "numbers as text": [grid(some("cost", str))],
    "numbers as text with thousands": [grid(some("cost", "{:,.2f}".format))],
    "all numbers as text with commas": [grid(SAMPLE.assign(cost=SAMPLE["cost"].astype(str).str.replace(".", ",")))],
    "some dates as text": [grid(some("visit", "{:%Y-%m-%d}".format))],
    "all dates as text": [grid(SAMPLE.assign(visit=SAMPLE["visit"].dt.strftime("%d.%m.%Y")))],
    "dates from 1904": [grid(), lambda sheet: setattr(sheet.parent, "epoch", datetime.datetime(1904, 1, 1))],
    "merged ids": [grid(), merge_ids],
    "a sheet of notes": [grid(), lambda sheet: add_sheet(sheet, [["Read me"], ["Costs are in euros"]])],
    "a hidden sheet": [grid(), lambda sheet: add_sheet(sheet, grid()[:5], "hidden")],
    **{f"missing as {code}": [grid(missing=code)] for code in ("NA", ".", "#N/A", "#DIV/0!", " ")},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_gives_the_clean_fit(tmp_path, name):
    with settings(partition_size="1kB"):
        assert_reads_as_clean(saved(tmp_path, *VARIANTS[name]))


STATED = {
    "two tables": (
        [grid(), lambda own: add_sheet(own, grid()[:5])],
        "`Other` and `Sheet`.*--sheet",
        {"sheet": "Sheet"},
    ),
    "by number": ([grid(), lambda own: add_sheet(own, grid()[:5])], "--sheet", {"sheet": 2}),
    "a missing word": ([grid(missing="n/a")], "(?s)`dose` looks numeric.*`n/a` is first in row 5 ", {"na": "n/a"}),
    "a second header": ([[list("abcde"), *grid()]], "no column `cost`.*row 1.*--skip", {"skip": 1}),
}


@pytest.mark.parametrize("name", STATED)
def test_a_doubt_names_the_option_that_settles_it(tmp_path, name):
    content, message, options = STATED[name]
    with refused(message):
        dlong.lmm(FORMULA, path := saved(tmp_path, *content))
    assert_reads_as_clean(dlong.read(path, **options))


FAULTS = {
    "a number that became a date": (
        grid(some("dose", lambda _: datetime.date(2021, 5, 1))),
        "`2021-05-01` is .* row 3 ",
    ),
    "dates as serial numbers": (grid(SAMPLE.assign(visit=44_000)), "needs dates .* `visit` holds numbers"),
    "some dates as serial numbers": (grid(some("visit", lambda _: 44_000)), "`44000` is first in row 3 "),
    "swapped dates": (grid(some("visit", "{:%d/%m/%Y}".format)), "No order .* fits them all"),
    "rounded ids": (grid(SAMPLE.assign(id=1e17)), "over 15 digits"),
    "a total": ([*grid(), ["Total", None, None, None, "see below"]], "`see below` is first in row 90 "),
    "nothing": ([], "does not start with a row of column names"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_shown_with_its_row(tmp_path, name):
    with refused(FAULTS[name][1]):
        dlong.lmm(FORMULA, saved(tmp_path, FAULTS[name][0]))


def test_several_workbooks_and_a_packed_one(tmp_path):
    first, _ = saved(tmp_path, grid(SAMPLE[:40])), saved(tmp_path, grid(SAMPLE[40:].iloc[:, ::-1]), name="b.xlsx")
    first.write_bytes(gzip.compress(first.read_bytes()))
    (tmp_path / "~$b.xlsx").write_bytes(b"\x05owner")  # which Excel keeps beside an open workbook
    assert_reads_as_clean(tmp_path / "*.xlsx")


def test_workbooks_that_cannot_be_read(tmp_path):
    with refused("no sheet `Sheat`. Did you mean `Sheet`"):
        dlong.read(path := saved(tmp_path, grid()), sheet="Sheat")
    for content in (path.read_bytes()[:2000], b"\xd0\xcf\x11\xe0" + bytes(2000)):
        path.write_bytes(content)
        with refused("a.xlsx cannot be read"):
            dlong.read(path)
    with refused("reaches the cell XFD1000000, past the limit of 200,000,000 cells"):
        dlong.read(saved(tmp_path, grid(), lambda sheet: sheet.cell(1_000_000, 16_384, "x")))


WORDS = st.text("ab\"',;\n =é", max_size=4).map("w{}w".format)
NUMBERS = st.integers(-(10**9), 10**9).map(lambda k: k / 1000)


@example([("w", None, False, "w")] * 2 + [("w", 0.0, None, "w")])
@given(st.lists(st.tuples(WORDS, st.none() | NUMBERS, st.none() | st.booleans(), WORDS), min_size=1, max_size=9))
def test_any_table_reads_back(tmp_path_factory, rows):
    with settings(partition_size=100):
        found = read_back(saved(tmp_path_factory.mktemp("any"), [list("abcd"), *rows]), "a")
    assert list(zip(*found.values(), strict=True)) == rows
