"""Every ordinary way to write a text file gives the clean file's fit, or a message that names the cause."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import settings as search
from hypothesis import strategies as st
from samples import FORMULA, assert_reads_as_clean, make_sample, read_back
from support import estimates, refused, settings

import dlong
from dlong.data.text import dialect, parsing

SAMPLE = make_sample()


def text(table=SAMPLE, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n", **options})


def grouped(marks, table=SAMPLE):
    """With these for the mark between thousands and the decimal one."""
    swap = str.maketrans(",.", marks)
    return table.assign(**{n: table[n].map(lambda x: f"{x:,.2f}".translate(swap), "ignore") for n in ("dose", "cost")})


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def with_line(number, line, content=None):
    lines = (content or text()).splitlines()
    return "\n".join([*lines[: number - 1], line, *lines[number - 1 :], ""])


def late_note(note):
    return SAMPLE.assign(note=np.where(SAMPLE.index % 20 == 19, note, "none"))


VARIANTS = {
    "clean": text(),
    "semicolons": text(sep=";"),
    "tabs": text(sep="\t"),
    "bars": text(sep="|"),
    "single spaces with empty fields": text(sep=" "),
    "aligned by blanks": re.sub(r"(?m)^|,", " \t  ", text(na_rep="NA", quoting=csv.QUOTE_NONNUMERIC)),
    "blanks and decimal commas": text(sep=" ", decimal=",", na_rep="NA"),
    "a declared separator": "sep=;\n" + text(sep=";"),
    "decimal commas": text(sep=";", decimal=","),
    "decimal commas between tabs": text(sep="\t", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "thousands by commas": text(grouped(",.")),
    "thousands by points": text(grouped(".,"), sep=";"),
    "thousands by narrow spaces": text(grouped("\u202f,"), sep=";"),
    "thousands by apostrophes": text(grouped("'."), sep=";"),
    "typographic minus signs": text().replace(",-", ",\u2212"),
    "scientific notation": text(float_format="%.8E"),
    "a byte-order mark": text(quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "UTF-16": text(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16 without a mark": text().encode("utf-16-be"),
    "UTF-32": text().encode("utf-32"),
    "a code page in unused columns alone": text(SAMPLE.assign(Größe="ä"))
    .encode()
    .replace(b"\xc3\xb6", b"\xf6")
    .replace(b"\xc3\xa4", b"\xe4"),
    "Windows line ends": text(lineterminator="\r\n"),
    "old Mac line ends": text(lineterminator="\r"),
    "doubled line ends": text(lineterminator="\r\r\n"),
    "mixed line ends": text().replace("1\n", "1\r").replace("2\n", "2\r\n"),
    "no last line end": text().rstrip(),
    "an end-of-file character": text() + "\x1a",
    "quoted line breaks": text(SAMPLE.assign(note='a\r\n1,"2",\n3')),
    "late quoted line breaks": text(late_note("x\nP001,2021-05-05,Control,1.5,999.5,y")),
    "inches beside quoted line breaks": text(late_note("a\nb")).replace("1,none", "1,5'10\""),
    "a title": "Costs by visit, exported 2021-03-04\n\n" + text(),
    "a title as Excel pads it": "Costs;;;;\nExported:;2021-03-04;;;\n;;;;\n" + text(sep=";", decimal=","),
    "a title as wide as the table": "Trial A, site B, costs, all arms, final\n\n" + text(),
    "comments": "# made by a program\n# version: 2.1\n" + text(sep="\t"),
    "empty rows": "\n" + with_line(9, ",,,,", with_line(5, "")) + "  \n,,\n\n",
    "trailing separators": text(lineterminator=",\n"),
    "trailing separators in the header alone": text().replace("cost", "cost,,"),
    "trailing separators in some rows": text().replace("3\n", "3,,\n"),
    "trailing separators in all rows": text(lineterminator=",\n").replace("cost,", "cost"),
    "an empty first column": re.sub(r"(?m)^(?=.)", ",", text()),
    "write.csv's row names": text(index=True, quoting=csv.QUOTE_NONNUMERIC, na_rep="NA"),
    "write.table's row names": text(SAMPLE.rename(index=str), index=True, index_label=False, sep=" ", na_rep="NA"),
    "spaces around everything": text().replace(",", " , ").replace("\n", " \n "),
    "spaces before quotes": text(SAMPLE.assign(note="a;b"), quoting=csv.QUOTE_ALL).replace(",", ", ").replace(";", ","),
    "a few padded values": text().replace("P020,2023", "P020\xa0,2023").replace("mix,-", "mix ,-"),
    **{f"missing as {code}": text(na_rep=code) for code in ("NA", "NaN", ".", "NULL", "#N/A", " NA ", " ")},
    "day first": text(date_format="%d.%m.%Y"),
    "month first": text(date_format="%-m/%-d/%Y"),
    "a month's name": text(date_format="%d%b%Y"),
    "a month's name in front": text(date_format="%B %-d, %Y"),
    "year first with slashes": text(date_format="%Y/%m/%d"),
    "midnight in twelve hours": text(date_format="%m/%d/%Y %I:%M:%S %p"),
    "gzip": gzip.compress(text(late_note("a\nb")).encode("utf-16")),
    "zstd": pa.compress(text().encode(), "zstd", asbytes=True),
    "bz2": bz2.compress(text().encode()),
    "xz": lzma.compress(text().encode()),
    "zip": zipped(**{"export/": "", "export/a.csv": text(), "__MACOSX/._a.csv": "\0"}),
}


def saved(folder, content):
    (folder / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / "a.csv"


@pytest.fixture(params=["300B", "64MB"])
def cut(request, monkeypatch):
    """In many pieces, most of which lie past the rows that show the dialect; and in one."""
    monkeypatch.setattr(dialect.header, "ROWS", 14 if request.param == "300B" else 100)
    with settings(partition_size=request.param):
        yield


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_gives_the_clean_fit(tmp_path, cut, name):
    assert_reads_as_clean(saved(tmp_path, VARIANTS[name]))


STATED = {
    "a code page of two bytes": (
        text(SAMPLE.assign(id=SAMPLE["id"] + "丂")).encode("gb18030"),
        "not valid UTF-8",
        {"encoding": "gb18030"},
    ),
    "a missing word": (text(na_rep="n/a"), r"(?s)`dose` looks numeric.*--na.*`n/a` is first in line 5 ", {"na": "n/a"}),
    "another separator": (text(sep="~"), "no column `cost`.*line 1, between commas", {"separator": "~"}),
    "a title that could be a header": ("a,b,c,d,e\n" + text(), "no column `cost`.*--skip", {"skip": 1}),
    "years of two digits": (text(date_format="%m/%d/%y"), "two digits.*--first-year", {"first_year": 1950}),
    "row names or a trailing separator": (
        text(SAMPLE.assign(note=""), index=True, index_label=False),
        "one field more.*--row-names",
        {"row_names": True},
    ),
}


@pytest.mark.parametrize("name", STATED)
def test_a_doubt_names_the_option_that_settles_it(tmp_path, cut, name):
    content, message, options = STATED[name]
    with refused(message):
        dlong.lmm(FORMULA, path := saved(tmp_path, content))
    assert_reads_as_clean(dlong.read(path, **options))


ROW = "P001,2021-05-05,Control,1.5,"
FAULTS = {
    "a stray word": (
        with_line(61, ROW + "<0.1"),
        r"(?s)`cost` must hold numbers.*`<0.1` is first in line 61 of .*a.csv",
    ),
    "a word among whole numbers, in a row that is dropped": (
        with_line(61, "P001,2021-05-05,Control,lost,", text(SAMPLE.assign(dose=SAMPLE.index % 7))),
        r"(?s)`dose` looks numeric.*`lost` is first in line 61 ",
    ),
    "an impossible date": (
        with_line(61, "P001,2021-02-30,Control,1.5,900"),
        r"(?s)Correct what is no date.*`2021-02-30` is first in line 61 ",
    ),
    "a date in another order": (
        with_line(61, "P001,02/28/2021,Control,1.5,900", text(date_format="%d/%m/%Y")),
        r"(?s)No order .* fits them all.*`02/28/2021` is first in line 61 ",
    ),
    "one time zone": (with_line(61, "P001,2021-02-03 10:00Z,Control,1.5,900"), "(?s)a time zone, or none.*line 61 "),
    "a word below line breaks": (
        with_line(61, ROW + "lost,", text(late_note("a\nb"))),
        "`lost` is first in line 61 ",
    ),
    "units below the header": (with_line(2, "code,date,group,mg,euro"), "`(euro|date)` is first in line 2 "),
    "a repeated header": (text() + text(), f"is first in line {len(SAMPLE) + 2} "),
    "one decimal comma among points": (with_line(61, ROW + '"7,5"'), "(?s)decimal mark is then in doubt.*line 61 "),
    "an unquoted decimal comma": (with_line(61, ROW + "7,5"), "Line 61 of .* has 6 fields between commas.*has 5"),
    "a footer": (text() + "(90 rows)\n", rf"Line {len(SAMPLE) + 2} .*`\(90 rows\)`, has 1 field .*notes below"),
    "an open quote": (with_line(61, ROW + '"7'), "Line 61 .* opens a quote that is never closed"),
    "two stray quotes": (with_line(61, ROW + '"7', with_line(66, ROW + '"8')), "Line 61 .* ends within a field"),
    "a name in a code page": (text().replace("cost", "cöst").encode("cp1252"), "no column `cost`"),
    "a zip of several": (zipped(a=text(), b=text()), "holds `a` and `b`.*zip://a::"),
    "a cut gzip": (gzip.compress(text().encode())[:-200], "a.csv cannot be read"),
    "a NUL byte": (with_line(61, ROW + "7\0"), "Line 61 .* has a NUL byte"),
    "binary": (bytes(range(256)) * 9, "neither a table of text"),
    "a web page": ("<html><table><tr><td>id</td></tr></table></html>", "neither a table of text"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_shown_with_its_line(tmp_path, cut, name):
    with refused(FAULTS[name][1]):
        dlong.lmm(FORMULA, saved(tmp_path, FAULTS[name][0]))


def test_members_of_a_zip_and_files_of_several_dialects_are_one_table(tmp_path):
    halves = {"x.csv": text(SAMPLE[:40], sep=";", decimal=","), "y.csv": text(SAMPLE[40:][SAMPLE.columns[::-1]])}
    assert_reads_as_clean(f"zip://*.csv::{saved(tmp_path, zipped(**halves, README='x'))}")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a;b\n1.234;1,5\n12;2\n", {}, [1234, 12]),
        ("a;b\n1.234;1.5\n12;2\n", {}, [1.234, 12]),
        ("a;b\n1,234;1,5\n12;2\n", {}, [1.234, 12]),
        ("a;b\n1.234;1\n1.234.567;2\n", {}, [1234, 1234567]),
        ("a;b\n1.234;1\n12;2\n", {}, ["1.234", "12"]),
        ("a;b\n1.234;1\n12;2\n", {"decimal": ","}, [1234, 12]),
        ("a;b\n1.234;1\n12;2\n", {"decimal": "."}, [1.234, 12]),
        ("a;b;c\n1.234;1,5;1.5\n12;2;2\n", {}, ["1.234", "12"]),
        ("a\tb\n1,234\t1\n12\t2\n", {}, ["1,234", "12"]),
        ("a,b\n1.234,1\n12,2\n", {}, [1.234, 12]),
        ('a,b\n"1,234",1\n12,2\n', {}, ["1,234", "12"]),
        ('a,b\n"1,234",1.5\n12,2\n', {}, [1234, 12]),
        ('a,b\n"1,2",1.5\n3,2\n', {}, ["1,2", "3"]),
        ("a;b\n-99,0;1\n1,5;2\n", {"na": -99}, [None, 1.5]),
        ("a,b\nTRUE,1\n?,2\n", {"na": {"a": "?"}}, [True, None]),
    ],
)
def test_a_mark_before_three_digits_is_settled_by_the_file_or_not_at_all(tmp_path, content, options, expected):
    assert read_back(dlong.read(saved(tmp_path, content), **options))["a"] == expected


def test_a_last_line_with_another_separator_is_no_header(tmp_path):
    assert read_back(saved(tmp_path, "a b\n1 w\n2 w;w\n")) == {"a": [1, 2], "b": ["w", "w;w"]}


def test_thousands_that_nothing_settles_are_an_error_or_a_warning(tmp_path, cut):
    table, formula = SAMPLE.assign(cost=SAMPLE["cost"].map(lambda x: f"{x:,.0f}".replace(",", "."))), "cost ~ (1 | id)"
    with refused("decimal mark is then in doubt.*--decimal"):
        dlong.lmm(formula, saved(tmp_path, text(table.drop(columns="dose"), sep=";")))
    with pytest.warns(dlong.DlongWarning, match="`cost` has three digits after it.*--decimal"):
        assert dlong.lmm(formula, saved(tmp_path, text(table.drop(columns="dose"), sep="\t"))).notes


def test_a_decimal_comma_past_the_first_rows_settles_the_points_before_it(tmp_path):
    path = saved(tmp_path, "a;b\n" + "1.234;1\n" * 9000 + "7;1,5\n")
    with settings(partition_size="9kB"):
        assert {name: values[-2:] for name, values in read_back(path).items()} == {"a": [1234, 7], "b": [1, 1.5]}


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x.mask(x.index % 3 == 0, "not done"),
        lambda x: x + "%",
        lambda x: x.str.replace(r"-(.*)", r"\1-", regex=True),
    ],
)
def test_many_numbers_never_become_a_factor(tmp_path, spoil):
    with refused("`dose` looks numeric"):
        dlong.lmm(FORMULA, saved(tmp_path, text(SAMPLE.assign(dose=spoil(SAMPLE["dose"].astype(str))))))


@pytest.mark.parametrize(
    ("level", "message"),
    [
        ("control", "only in case or spacing: `Control` and `control`"),
        ("Control.", "or a full stop: `Control` and `Control.`"),
        ("Low  dose", "spacing"),
        ("N/A", "--na"),
        ("Zu\u0308rich mix", "spacing"),
    ],
)
def test_doubtful_levels_give_a_warning(tmp_path, level, message):
    table = SAMPLE.assign(arm=SAMPLE["arm"].mask(SAMPLE.index % 9 == 0, level))
    for data in (table, saved(tmp_path, text(table))):
        with pytest.warns(dlong.DlongWarning, match=message):
            assert f"arm[T.{level}]" in estimates(fit := dlong.lmm(FORMULA, data), "mean")
        assert re.search(message, fit.notes[0])


def test_units_and_a_row_of_totals_give_a_warning(tmp_path):
    with pytest.warns(dlong.DlongWarning, match="`dose` is text.*like measurements: `0.5 mg`"):
        dlong.lmm(FORMULA, saved(tmp_path, text(SAMPLE.assign(dose=[f"{k % 10}.5 mg" for k in SAMPLE.index]))))
    with pytest.warns(dlong.DlongWarning, match="has the id `Total`"):
        dlong.lmm("cost ~ dose + (1 | id)", path := saved(tmp_path, text() + "Total,,,-3.5,1200\n"))
    assert dlong.lmm("cost ~ dose + (1 | id)", dlong.read(path, na={"id": "Total"})).n_subjects == 24


def test_a_missing_code_spares_the_ids_and_serves_any_source(tmp_path):
    coded = SAMPLE.assign(id=SAMPLE["id"].replace("P002", "-99"), dose=SAMPLE["dose"].fillna(-99))
    coded.to_parquet(tmp_path / "a.parquet")
    dlong.ingest(coded, tmp_path / "store", "id")
    for data in (coded, saved(tmp_path, text(coded)), tmp_path / "a.parquet", tmp_path / "store"):
        assert_reads_as_clean(dlong.read(data, na=-99, ids="exact"))
        assert_reads_as_clean(dlong.read(data, na={"dose": ["-99.0", 7]}, ids="exact"))
        assert dlong.lmm(FORMULA, dlong.read(data, na={"id": -99, "dose": -99})).n_subjects == 23
    with settings(journal=tmp_path / "journal"), pytest.warns(dlong.DlongWarning, match="reaches -99"):
        assert [dlong.lmm(FORMULA, dlong.read(tmp_path / "a.csv", na=na)).n_dropped for na in (None, -99)] == [0, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"query": "select 1"}, "`query` does not apply to a text file"),
        ({"na": {"dos": 1}}, "Did you mean `dose`"),
        ({"na": [[1]]}, "`na` must be codes"),
        ({"encoding": "base64"}, "no encoding"),
        ({"separator": ";;"}, "one sign"),
        ({"date_order": "dd/mm"}, "`date_order` cannot be"),
    ],
)
def test_wrong_options_are_refused(tmp_path, options, message):
    with refused(message):
        dlong.read(saved(tmp_path, text()), **options)


def test_predictions_keep_a_place_for_a_row_of_separators_and_know_padded_levels(tmp_path):
    fit = dlong.lmm(FORMULA, SAMPLE.assign(arm=" " + SAMPLE["arm"]))
    found = fit.predict(saved(tmp_path, with_line(3, ",,,,")))
    assert np.isnan(found[1])
    np.testing.assert_allclose(found.drop(1), fit.predict(SAMPLE))


def test_a_regular_file_is_never_read_byte_by_byte(tmp_path, monkeypatch, cut):
    monkeypatch.setattr(parsing, "tidied", None)
    for name in ("clean", "decimal commas", "a byte-order mark", "Windows line ends", "a title", "trailing separators"):
        assert_reads_as_clean(saved(tmp_path, VARIANTS[name]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: "a" * 17_000_000, "Line 1 .* limit of 16,000,000 bytes"),
        (lambda: text() * 9 + ROW + "9" * 17_000_000, "Line .* limit of 16,000,000 bytes"),
        (lambda: gzip.compress((text() * 9 + '"' + "a\n" * 40_000_000).encode(), 1), "limit of 16,000,000 bytes"),
        (lambda: "a," * 300_000, "limit of 200,000 columns"),
    ],
    ids=["header", "row", "open quote", "columns"],
)
def test_limits_on_lines(tmp_path, content, message):
    with refused(message):
        dlong.lmm(FORMULA, saved(tmp_path, content()))


WORDS = st.text("ab\"',;|\t \n1.é", max_size=5).map("w{}w".format)
CELLS = {
    "text": WORDS,
    "whole": st.integers(-(10**7), 10**7),
    "decimal": st.integers(-(10**8), 10**8).map(lambda k: k / 100),
}


@st.composite
def tables(draw):
    kinds = ["text", "decimal", *draw(st.lists(st.sampled_from(list(CELLS)), max_size=3))]
    rows = draw(st.lists(st.tuples(WORDS, *(st.none() | CELLS[kind] for kind in kinds[1:])), max_size=25))
    first = ("w", 0.25, *({"text": "w", "whole": 1, "decimal": 0.25}[kind] for kind in kinds[2:]))
    return [f"name {k}" for k in range(len(kinds))], [first, *rows]


DIALECTS = st.fixed_dictionaries(
    {
        "separator": st.sampled_from([",", ";", "\t", "|", " ", "   "]),
        "marks": st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ",")]),
        "end": st.sampled_from(["\n", "\r\n", "\r"]),
        "missing": st.sampled_from(["", "NA", "."]),
        "quote_all": st.booleans(),
        "padding": st.sampled_from(["", "", " "]),
        "trailing": st.booleans(),
        "title": st.sampled_from(["", "Export\n\n"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "pack": st.sampled_from([bytes, bytes, gzip.compress, lambda data: zipped(a=data)]),
    }
)


def written(names, rows, separator, marks, end, missing, quote_all, padding, trailing, title, encoding, pack):
    def cell(value):
        if isinstance(value, int | float):
            value = format(value, ",.2f" if isinstance(value, float) else ",").translate({44: marks[0], 46: marks[1]})
        value = missing if value is None else value
        is_quoted = quote_all or re.search(f'["\n{separator}]', value)
        is_quoted = is_quoted or (separator[0] == " " and (not value or "\t" in value))
        return padding + ('"{}"'.format(value.replace('"', '""')) if is_quoted else value) + padding

    lines = [separator.join(map(cell, row)) + separator * trailing for row in [names, *rows]]
    return pack((title + "\n".join(lines) + "\n").replace("\n", end).encode(encoding))


@search(max_examples=150)
@given(tables(), DIALECTS, st.integers(10, 1500), st.sampled_from([4, 100]))
def test_any_table_in_any_dialect_and_any_pieces_reads_back(tmp_path_factory, table, form, size, seen):
    path, (names, rows) = saved(tmp_path_factory.mktemp("any"), written(*table, **form)), table
    with settings(partition_size=size), pytest.MonkeyPatch.context() as patch:
        patch.setattr(dialect.header, "ROWS", seen)
        found = read_back(dlong.read(path, encoding="cp1252" if form["encoding"] == "cp1252" else None), "name 0")
    assert found == dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


@search(max_examples=150)
@given(st.lists(st.text('a1,"\n\r ', max_size=9).map("x,{}\n".format), max_size=9), st.integers(5, 40))
def test_cuts_change_nothing_even_in_a_broken_file(tmp_path_factory, lines, size):
    path, found = saved(tmp_path_factory.mktemp("broken"), "a,b\nx,1\nx,1\nx,1\n" + "".join(lines)), []
    for own in (size, 10**6):
        with settings(partition_size=own), pytest.MonkeyPatch.context() as patch:
            patch.setattr(dialect.header, "ROWS", 4)
            try:
                found.append(read_back(path))
            except dlong.DlongError as error:
                found.append(str(error)[:7])
    assert found[0] == found[1]


def test_a_row_with_empty_fields_and_a_thousands_comma_is_no_header(tmp_path):
    path = saved(tmp_path, 'Export\n\n"name 0" a b c\nw 0.25 w 1\nww "" "" 1,000\nww 1,000.00 "" ""\n')
    assert read_back(path, "name 0")["c"] == [1, 1000, None]
