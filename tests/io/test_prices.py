"""Price files as people download and save them."""

import datetime
import gzip
import random
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxscore.io import read_prices
from jaxscore.io.tables import rows as _rows
from jaxscore.io.tables import source as _source
from tests.helpers import SHARED, needs_shared

DAYS = ["2021-03-12", "2021-03-15", "2021-04-01"]
PRICES = [1234.5, 1240.25, 1199.0]


def _assert_acme(frame):
    assert list(frame) == ["ACME"]
    assert list(frame.index) == list(pd.to_datetime(DAYS))
    assert frame["ACME"].tolist() == PRICES


LAYOUTS = {
    "yahoo": "Date,Open,Close,Adj Close,Volume\n2021-03-12,1,2,1234.5,9\n"
    "2021-03-13,null,null,null,null\n2021-03-15,1,2,1240.25,9\n2021-04-01,1,2,1199,9\n",
    "yfinance": "Price,Close,High\nTicker,ACME,ACME\nDate,,\n"
    "2021-03-12,1234.5,1\n2021-03-15,1240.25,1\n2021-04-01,1199,1\n",
    "offsets": "Date,Open,Close\n2021-03-12 23:00:00-05:00,1,1234.5\n"
    "2021-03-15T00:00:00+09:00,1,1240.25\n2021-04-01 00:00:00Z,1,1199\n",
    "investing": '\ufeff"Date","Price","Open","Vol.","Change %"\n'
    '"01/04/2021","1,199.00","1","","1%"\n'
    '"15/03/2021","1,240.25","1","2M","1%"\n"12/03/2021","1,234.50","1","","-1%"',
    "nasdaq": "Date, Close/Last, Open\n04/01/2021, $1199, $1\n03/15/2021, $1240.25, $1\n"
    "03/12/2021, $1234.5, $1\n",
    "stooq": "Data,Otwarcie,Zamknięcie\n20210312,1,1234.5\n20210315,1,1240.25\n20210401,1,1199\n",
    "fred": "DATE,ACME\n2021-03-11,.\n2021-03-12,1234.5\n2021-03-15,1240.25\n2021-03-16,\n"
    "2021-04-01,1199\n2021-04-02,.\n",
    "german": "sep=;\nKurse;;\nStand: 01.05.2021;;\n;;\nDatum;;Schlusskurs\n"
    "12. März 2021;;1.234,50 €\n"
    "15. März 2021;;1.240,25 €\n1. April 2021;;1.199 €\n;;\nQuelle: Börse;;\n",
    "index": ",date,acme_unused,Adj. Close (USD),LOW\n0,3/12/21,1,1234.5,1\n1,3/15/21,1,1240.25,1\n"
    "2,4/1/21,1,1199,1\nTotal,,3,3673.75,3\n",
    "long": "date,ticker,close\n2021-03-12,ACME,1234.5\n2021-03-15,ACME,1240.25\n"
    "date,ticker,close\n2021-03-15,ACME,1240.25\n2021-04-01,ACME,1199\n",
    "quantmod": "Index,ACME.Open,ACME.Close,ACME.Adjusted\n2021-03-12,1,2,1234.5\n"
    "2021-03-15,1,2,1240.25\n2021-04-01,1,2,1199\n",
    "serial": "Currency\tUSD\nDate\tPrice\n44267\t1234.5\n44270\t1240.25\n44287\t1199\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    _assert_acme(read(LAYOUTS[layout]))


def test_the_column_taken_is_named(read):
    assert "'Adj Close'" in read(LAYOUTS["yahoo"]).attrs["notices"][0]


def test_a_wide_file_keeps_every_asset_and_its_gaps(read):
    frame = read("Date,7203,LOW,NA,Remark\n2021-03-12,10,20,30,ok\n2021-03-15,11,#N/A,31,\n")
    assert list(frame) == ["7203", "LOW", "NA"]
    np.testing.assert_array_equal(frame, [[10, 20, 30], [11, np.nan, 31]])
    assert "Remark" in frame.attrs["notices"][0]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in (["Prices"], [], [None, "Date", "Close"]):
        sheet.append(row)
    for day, price in zip(DAYS, PRICES, strict=True):
        sheet.append([None, datetime.datetime.fromisoformat(day), price])
    book.save(tmp_path / "ACME.xlsx")
    _assert_acme(read_prices(tmp_path / "ACME.xlsx"))
    with pytest.raises(ValueError, match="the sheets are Sheet, Data"):
        read_prices(tmp_path / "ACME.xlsx", sheet="Other")


_DATE_FORMS = ("%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%y", "%B %d, %Y", "%d/%m/%y")


@pytest.mark.parametrize("seed", range(100))
def test_a_table_in_a_random_ordinary_form_reads_back(read, seed):
    pick = random.Random(seed).choice
    days = pd.bdate_range(pick(["1999-12-10", "2024-02-20"]), periods=25)
    values = (pick([3, 900, 2e6]) * np.random.default_rng(seed).uniform(1, 1.2, (25, 2))).round(2)
    delimiter, form, sign = pick(",;\t"), pick(_DATE_FORMS), pick(["{}", "${}", "{} EUR"])
    marks = str.maketrans(",.", pick([",.", ".,", "\xa0,", "'."]))
    grouping, gap = pick(["", ","]), pick(["", "NA", "n/a", "-", "NULL"])
    rows = [
        [day.strftime(form), *(sign.format(f"{v:{grouping}.2f}".translate(marks)) for v in row)]
        for day, row in zip(days, values, strict=True)
    ]
    rows[7][1], values[7, 0] = gap, np.nan
    rows = [[pick(["Date", " DATE ", "Fecha", ""]), "Nestlé", "B"], *rows[:: pick([1, -1])]]
    rows = pick([[], [["Daily prices"], []]]) + rows + pick([[], [[], ["Source: an exchange"]]])
    lines = (delimiter.join(f'"{c}"' if delimiter in c else c for c in row) for row in rows)
    data = (
        pick(["\n", "\r\n", "\r"])
        .join(lines)
        .encode(pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    )
    frame = read(pick([bytes, gzip.compress])(data))
    assert list(frame) == ["Nestlé", "B"]
    assert list(frame.index) == list(days)
    np.testing.assert_array_equal(frame, values)


def test_an_ambiguous_column_is_refused_until_the_option_settles_it(read):
    text = "Date;A\n01/02/2021;1,234\n01/03/2021;1,240\n"
    with pytest.raises(ValueError, match=r"line 2, column 'A'.*--decimal"):
        read(text)
    with pytest.raises(ValueError, match=r"2021-02-01 or 2021-01-02.*--date-order"):
        read(text, decimal=",")
    assert read(text, decimal=",", date_order="dmy")["A"].to_dict() == {
        pd.Timestamp("2021-02-01"): 1.234,
        pd.Timestamp("2021-03-01"): 1.24,
    }
    assert read(text, decimal=".", date_order="mdy")["A"]["2021-01-03"] == 1240


def test_a_code_page(read):
    data = "Date,Газпром\n2021-03-12,1\n2021-03-15,1\n".encode("cp1251")
    assert "--encoding" in read(data).attrs["notices"][0]
    assert list(read(data, encoding="cp1251")) == ["Газпром"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("Date,A\n", "no row of numbers"),
        ("2021-03-12,1\n2021-03-15,2\n", "no header"),
        ("A,B\n1.5,2\n2.5,3\n", "none of the columns holds dates"),
        ("Date,A\n2021-03-12,1\n2021-03-15,1\n2021-03-12,2\n", "lines 2 and 4 .* 2021-03-12"),
        ("Date,A\n2021-03-12,oops\n2021-03-15,1\n2021-03-16,1\n", "line 2, column 'A': 'oops'"),
        ("Date,A\n2021-03-12,1\n2021-03-15,1\n2021-03-16,1x\n", "line 4, column 'A': '1x'"),
        ("Date,A\n2021-03-12,1\n2021-02-30,1\n", "line 3.* not a valid date"),
        ("Date,A\n13/01/2021,1\n01/14/2021,1\n", "not a valid date"),
        ("Date,A\n2021-03-12,999.5\n2021-03-15,1,001.5\n", "line 3: there are 3 cells"),
        ("Date;A\n2021-03-12;1.5\n2021-03-15;1.6\n2021-03-16;1,5\n", "line 4.*decimal mark"),
        ("Date,A\n2021-03-12,$1\n2021-03-15,€1\n", "another currency"),
        ("Date,A\n2021-03-12,1.5\n2021-03-15,inf\n", "line 3.*infinite"),
        ("Date,A,A\n2021-03-12,1,2\n", "two columns are named 'A'"),
        ("Date,Open,High,Low,Fim\n2021-03-12,1,2,3,4\n", "name it Close"),
        ('Date,A\n2021-03-12,"1\n' + "2021-03-15,1\n" * 30, "line 2: a quotation mark"),
        (gzip.compress(b"Date,A\n" * 50, mtime=0)[:-9], "damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text table"),
        ("Date" + ",A" * 60_000, "limit of 50,000 columns"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_fault_is_named_with_its_place(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_the_limits_on_size(read, tmp_path, monkeypatch):
    monkeypatch.setattr(_source, "MAX_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "bomb", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet", " " * 1001)
    for data in (b" " * 1001, gzip.compress(b" " * 1001), (tmp_path / "bomb").read_bytes()):
        with pytest.raises(ValueError, match="more than the limit"):
            read(data)


def test_the_limit_on_cells(read, monkeypatch):
    monkeypatch.setattr(_rows, "MAX_CELLS", 100)
    for text in ("Date,A,B\n" + "2021-03-12,1,2\n" * 60, "Date,A,B\n" + "2021-03-12,1,2\n" * 40):
        with pytest.raises(ValueError, match="limit of 100 cells"):
            read(text)


def test_a_split_gets_a_warning(read):
    with pytest.warns(UserWarning, match="line 3: A goes from 100 to 50.4 on 2021-03-15"):
        read("Date,A\n2021-03-12,100\n2021-03-15,50.4\n2021-03-16,37\n")


@needs_shared
@pytest.mark.filterwarnings("ignore:.*unadjusted split")
@pytest.mark.parametrize(
    ("name", "day", "price", "rows"),
    [
        ("fred_blank_DCOILWTICO", "2020-04-20", -36.98, 2504),
        ("fred_dot_DCOILWTICO", "1986-01-03", 26, 8290),
        ("investing_dayfirst_SP500", "2022-11-10", 3956.37, 2518),
        ("investing_monthfirst_SP500", "2025-02-27", 5861.57, 22),
        ("nasdaq_com_2020_AAPL", "2020-05-22", 318.89, 20),
        ("nasdaq_com_2024_MCD", "2024-03-01", 290.73, 2518),
        ("stooq_polish_spx", "2010-12-02", 1221.53, 2518),
        ("yahoo_old_MCD", "2011-01-04", 54.023228, 2769),
        ("yfinance_history_tz_MCD", "2010-01-04", 41.265438079833984, 3817),
        ("yfinance_multirow_GSPC", "2020-01-02", 3257.85009765625, 1088),
    ],
)
def test_real_downloads(name, day, price, rows):
    frame = read_prices(SHARED / "price_formats" / f"{name}.csv")
    assert frame.shape == (rows, 1)
    assert frame.index.is_monotonic_increasing
    assert frame.loc[day].item() == price
