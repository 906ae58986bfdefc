"""The encodings and file types that the table reader tells apart."""

import bz2
import codecs
import gzip
import lzma
import pickle
import random

import pytest

from jaxscore.io.tables.source import Dialect
from jaxscore.io.tables.table_reader import read_table

WESTERN = ["Nestlé", "Société Générale", "Müller", "Ørsted", "A – B", "€", "L’Oréal", "°C", "ß"]
OTHER = ["Газпром", "日経平均", "Łódź", "삼성전자"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (tmp_path / "in.csv").write_bytes(data)
        return read_table(tmp_path / "in.csv", Dialect(**options))

    return read


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_generated_tables_read_back(read, encoding):
    for seed in range(60):
        rng = random.Random(seed)
        pool = WESTERN if encoding == "cp1252" else WESTERN + OTHER
        names = ["Date", *rng.sample(pool, rng.randint(1, 3))]
        cells = [
            [f"2021-03-{day + 1:02}", *(f"{rng.uniform(1, 99):.2f}" for _ in names[1:])]
            for day in range(rng.choice([1, 2, 25]))
        ]
        newline, delimiter = rng.choice(["\n", "\r\n", "\r"]), rng.choice(",;\t")
        ending = rng.choice(["", newline, newline + "\x1a", newline + "\0" * 7])
        text = newline.join(map(delimiter.join, [names, *cells])) + ending
        table = read(text.encode(encoding))
        assert (table.names, table.cells.tolist()) == (names, cells), seed
        assert ["Windows-1252" in n for n in table.notices] == [True] * (encoding == "cp1252")


@pytest.mark.parametrize("rows", [1, 40_000])
@pytest.mark.parametrize("label", ["Café", "5 €", "a – b"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_only_special_character_is_in_the_last_cell(read, encoding, label, rows):
    text = "x,y,site\n" + "1,2,Rome\n" * rows + f"1,2,{label}"
    assert read(text.encode(encoding)).cells[-1, 2] == label


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("first", ["BMW", "MZ", "ID3", "GIF", "OTTO", "PKN", "CDF", "GRIB"])
def test_a_heading_is_not_taken_for_the_signature_of_a_file_type(read, first, encoding):
    assert read(f"{first},Zürich\n1,2\n3,4\n".encode(encoding)).names == [first, "Zürich"]


def test_a_byte_order_mark_overrides_the_option(read):
    text = "x,Łódź\n1,2\n"
    big_endian = codecs.BOM_UTF16_BE + text.encode("utf-16-be")
    for data in (big_endian, *map(text.encode, ["utf-8-sig", "utf-16", "utf-32", "cp1250"])):
        table = read(data, encoding="cp1250")
        assert (table.names, table.notices) == (["x", "Łódź"], [])


def test_a_byte_that_windows_1252_lacks_is_replaced_unless_the_encoding_was_named(read):
    data = "x,Ťa\n1,2\n".encode("cp1250")
    assert read(data).names == ["x", "\ufffda"]
    with pytest.raises(ValueError, match="line 1: the text is not valid cp1252"):
        read(data, encoding="cp1252")


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (bz2.compress(b"x,y\n1,2\n"), "bzip2"),
        (lzma.compress(b"x,y\n1,2\n"), "xz"),
        (gzip.compress(b"PAR1\x15\x04\x15\x20" + bytes(range(256))), "parquet"),
        (b"%PDF-1.4\n%\xe2\xe3\xcf\xd3\n1 0 obj\n", "pdf"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(16) + b">\0\3\0\xfe\xff\t\0\6", r"\.xlsx"),
        (pickle.dumps({"x": [1.5, 2.5]}), "CSV"),
    ],
    ids=["bzip2", "xz", "packed parquet", "pdf", "xls", "pickle"],
)
def test_other_types_of_file_raise_an_error(read, data, name):
    with pytest.raises(ValueError, match=f"not a text table.*{name}"):
        read(data)


def test_a_short_file_with_a_control_character_needs_the_option(read):
    data = b"x,y,site\n1,2,a\x01\n"
    with pytest.raises(ValueError, match="pass --encoding"):
        read(data)
    assert read(data, encoding="utf-8").cells[0, 2] == "a\x01"
