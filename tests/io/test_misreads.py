"""Files that are easily misread: as vendors export them, and as spreadsheets save them."""

import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxscore.io import read_prices
from jaxscore.io.prices.returns import read_returns
from jaxscore.io.tables.source import Dialect
from jaxscore.io.tables.table_reader import read_table
from tests.helpers import SHARED, needs_shared

INPUTS = Path(__file__).parents[1] / "inputs"
pytestmark = pytest.mark.filterwarnings("ignore:.*unadjusted split")


def test_each_asset_keeps_its_own_dates():
    prices = read_prices(INPUTS / "paired_dates.csv")
    np.testing.assert_array_equal(prices.AAA, [20, np.nan, 21, 22, 23])
    np.testing.assert_array_equal(prices.IDX, [100, 101, 102, 103, np.nan])


def test_stamps_in_utc_name_the_option_that_gives_local_days():
    assert "--timezone" in read_prices(INPUTS / "utc_midnights.csv").attrs["notices"][0]
    local = read_prices(INPUTS / "utc_midnights.csv", timezone="Europe/Paris")
    assert list(local.index) == list(pd.bdate_range("2024-03-04", periods=15))


def test_crsp_s_marks():
    assert read_prices(INPUTS / "long_prices.csv").to_dict("list") == {
        "AAA": [20, 21, 21],
        "BBB": [40, 42, 42],
    }
    pairs, _ = read_returns([INPUTS / "long_prices.csv"], "AAA", None, Dialect(), given=True)
    np.testing.assert_array_equal(pairs["BBB"], [[0.05, 0.05], [0, 0]])


LAYOUTS = {
    "names above pairs": (
        "A,,,B,\nDate,PX_LAST,,Date,PX_LAST\n2024-03-13,10,,2024-03-13,20\n"
        "2024-03-14,11,,2024-03-14,21\n"
    ),
    "names above fields": (
        ",A,,B,\nDate,Open,Close,Open,Close\n2024-03-13,1,10,1,20\n2024-03-14,1,11,1,21\n"
    ),
    "fields above names": (
        ",Close,Close,Volume,Volume\nDate,A,B,A,B\n2024-03-13,10,20,1,1\n2024-03-14,11,21,1,1\n"
    ),
    "fields in names": (
        "Date,A Price,A Market Cap,B Price,B Volume\n2024-03-13,10,1,20,1\n2024-03-14,11,1,21,1\n"
    ),
    "blanks": "# Date     A    B\n 2024-03-13  10  20\n 2024-03-14  11  21\n",
    "two tables": (
        "Closes\nDate,A,B\n2024-03-13,10,20\n2024-03-14,11,21\n\nOpens\nDate,A,B\n"
        "2024-03-13,1,2\n2024-03-14,1,2\n"
    ),
    "months": "Month,A,B\n202402,10,20\n202403,11,21\n",
    "short months": "Month,A,B\nFeb-24,10,20\nMar-24,11,21\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    prices = read(LAYOUTS[layout])
    assert prices.to_dict("list") == {"A": [10, 11], "B": [20, 21]}
    assert prices.index[-1] == pd.Timestamp("2024-03-01" if "months" in layout else "2024-03-14")


def test_another_table_and_one_asset_with_its_size(read):
    assert "first of 2 tables" in read(LAYOUTS["two tables"]).attrs["notices"][0]
    for sheet in ("2", "opens"):
        assert read(LAYOUTS["two tables"], sheet=sheet).to_dict("list") == {
            "A": [1, 1],
            "B": [2, 2],
        }
    text = (
        "snapped_at,price,market_cap,total_volume\n2024-03-13 00:00:00 UTC,10,5,6\n"
        "2024-03-14 00:00:00 UTC,11,5,6\n"
    )
    assert read(text).to_dict("list") == {"ACME": [10, 11]}


def test_a_code_is_no_value_and_a_gap_between_blanks_is_no_shift(read):
    text = "Date,A\n2024-03-13,0.5\n2024-03-14,-99.99\n2024-03-15,-1.2\n"
    with pytest.raises(ValueError, match=r"line 3.*--missing=-99\.99"):
        read(text)
    assert read(text, missing=-99.99).A.tolist() == [0.5, -1.2]
    assert read(text.replace("-99.99", "-99").replace("-1.2", "-120")).A.tolist() == [
        0.5,
        -99,
        -120,
    ]
    with pytest.raises(ValueError, match="line 3: there are 2 cells"):
        read("Date A B\n2024-03-13 10 20\n2024-03-14    21\n2024-03-15 12 22\n")
    with pytest.raises(ValueError, match=r"GRIB.*cdo"):
        read(b"GRIB\0\0\0\x02" + bytes(50))


def _workbook(change=None):
    book = openpyxl.Workbook()
    for row in (["Prices"], ["", "A", None, "B"], ["Date", "Open", "Close", "Open", "Close"]):
        book.active.append(row)
    for day in (13, 14):
        book.active.append([f"2024-03-{day}", "=1+1", day, 1, 2 * day])
    for cells in ("A1:E1", "B2:C2", "D2:E2"):
        book.active.merge_cells(cells)
    hidden = book.create_sheet("Old", 0)
    for row in (["Date", "X"], ["2020-01-01", 1], ["2020-01-02", 2]):
        hidden.append(row)
    book.active, hidden.sheet_state = 1, "hidden"
    if change:
        change(book.worksheets[1])
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_merged_hidden_strict_and_uncalculated_workbooks(read):
    with (
        zipfile.ZipFile(io.BytesIO(_workbook())) as usual,
        zipfile.ZipFile(strict := io.BytesIO(), "w") as copy,
    ):
        for name in usual.namelist():
            part = usual.read(name)
            for space in (b"spreadsheetml", b"officeDocument"):
                part = part.replace(
                    b"schemas.openxmlformats.org/%s/2006/" % space,
                    b"purl.oclc.org/ooxml/%s/" % space,
                )
            copy.writestr(name, part)
    for data in (_workbook(), strict.getvalue()):
        assert read(data).to_dict("list") == {"A": [13, 14], "B": [26, 28]}
    with pytest.raises(ValueError, match=r"line 5.*no stored value"):
        read(_workbook(lambda sheet: sheet.cell(5, 3, "=C4+1")))


@pytest.mark.parametrize(
    ("change", "is_clean"),
    [
        (lambda lines: lines, True),
        (
            lambda lines: [
                *lines[:9000],
                '{}, "{}", {}'.format(*lines[9000].split(",")),
                *lines[9001:],
            ],
            True,
        ),
        (lambda lines: [*lines, "Source: an exchange"], False),
        (lambda lines: [*lines[:9000], lines[0], *lines[9000:]], False),
        (lambda lines: [*lines[:9000], "", *lines[9000:]], False),
        (lambda lines: [*lines[:9000], lines[9000].replace(",1", ",$1", 1), *lines[9001:]], False),
    ],
)
def test_a_large_file_reads_alike_whether_or_not_it_is_clean(
    change, is_clean, tmp_path, monkeypatch
):
    monkeypatch.setattr("jaxscore.io.tables.table_reader._LARGE", 2**16)
    values = np.random.default_rng(0).uniform(100, 110, (10_000, 2)).round(4)
    values[5000, 1] = np.nan
    frame = pd.DataFrame(
        values, pd.date_range("1990-01-01", periods=10_000, name="date"), ["A", "B"]
    )
    (path := tmp_path / "in.csv").write_text("\n".join(change(frame.to_csv().splitlines())))
    assert bool(read_table(path, Dialect()).clean) == is_clean
    np.testing.assert_array_equal(prices := read_prices(path), values)
    assert list(prices.index) == list(frame.index)


def test_a_large_file_keeps_labels_that_look_like_numbers_in_part_of_it(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxscore.io.tables.table_reader._LARGE", 2**16)
    labels = ["north"] * 1000 + ["007"] * 600_000  # more than pandas infers a type from at once
    (path := tmp_path / "in.csv").write_text("site,y\n" + "".join(f"{s},1\n" for s in labels))
    table = read_table(path, Dialect())
    assert table.clean
    assert table.text(0).tolist() == labels


@needs_shared
@pytest.mark.release
def test_french_s_industries():
    path = SHARED / "price_formats" / "french_5_industries.csv"
    for sheet, first in ((None, [-0.08, 0.22]), ("equal", [0.14, 0.03])):
        pairs, _ = read_returns([path], "Cnsmr", None, Dialect(sheet=sheet), given=True)
        assert pairs["Manuf"].iloc[0].tolist() == first
        assert len(pairs) == 4
