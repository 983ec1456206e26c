"""Dialect detection, encodings, compression and error reporting for delimited text."""

import bz2
import csv
import gzip
import io
import random

import numpy as np
import pyarrow as pa
import pytest

from hitspark import InputError
from hitspark.filesystem.files import Location
from hitspark.io import paths
from hitspark.io.text import splits
from hitspark.io.text.text_file import TextFile
from tests.support.seeds import make_seed_params
from tests.support.stores import get_read_warnings, read_file_rows

UNWEIGHTED_ROWS = [(1, 2), (2, 3), (3, 1)]
WEIGHTED_ROWS = [(1, 2, 0.5), (2, 3, 1.25), (3, 1, 2.0)]
TEXT_ID_ROWS = [("Zoë", "José"), ("José", "Ann Lee"), ("Ann Lee", "Zoë")]
TEXT_ID_CSV = "source,target\nZoë,José\nJosé,Ann Lee\nAnn Lee,Zoë\n"


@pytest.fixture
def write_file(tmp_path):
    def write_content(content, name="edges"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_content


# Case name -> (file content, expected rows).
DIALECT_CASES = {
    "commas": ("1,2\n2,3\n3,1\n", UNWEIGHTED_ROWS),
    "no trailing newline": ("1,2\n2,3\n3,1", UNWEIGHTED_ROWS),
    "semicolons": ("1;2\n2;3\n3;1\n", UNWEIGHTED_ROWS),
    "tabs": ("1\t2\n2\t3\n3\t1\n", UNWEIGHTED_ROWS),
    "pipes": ("1|2\n2|3\n3|1\n", UNWEIGHTED_ROWS),
    "runs of spaces": ("  1    2\n  2 3  \n3     1\n", UNWEIGHTED_ROWS),
    "tabs and spaces": ("1\t2\n2 3\n3\t\t1\n", UNWEIGHTED_ROWS),
    "padded commas": ("src, dst\n1, 2\n 2 , 3\n3,\t1\n", UNWEIGHTED_ROWS),
    "trailing separators": ("src,dst,\n1,2,\n2,3,\n3,1\n", UNWEIGHTED_ROWS),
    "an empty first column": (",1,2\n,2,3\n,3,1\n", UNWEIGHTED_ROWS),
    "CRLF": ("1,2\r\n2,3\r\n3,1\r\n", UNWEIGHTED_ROWS),
    "bare CR": ("src,dst\r1,2\r2,3\r3,1", UNWEIGHTED_ROWS),
    "comments": ("# a, b\n% c\n1,2\n# it's \"d\n2,3\n#4,5\n3,1\n", UNWEIGHTED_ROWS),
    "comments after rows": ("1 2 # first\n2 3\n3 1 # last one\n", UNWEIGHTED_ROWS),
    "blank rows": ("\n\n1,2\n\n,\n2,3\n   \n3,1\n\n", UNWEIGHTED_ROWS),
    "a title": ("Friends of 2026\n\nsrc,dst\n1,2\n2,3\n3,1\n", UNWEIGHTED_ROWS),
    "a padded title": ("Friends,\n,\nsrc,dst\n1,2\n2,3\n3,1\n", UNWEIGHTED_ROWS),
    "a title of two words": ("Edge list\nfrom to\n1 2\n2 3\n3 1\n", UNWEIGHTED_ROWS),
    "a title and no header": ("My graph\n1,2\n2,3\n3,1\n", UNWEIGHTED_ROWS),
    "Excel's separator line": ("sep=;\nsrc;dst\n1;2\n2;3\n3;1\n", UNWEIGHTED_ROWS),
    "upper case": ("SOURCE,TARGET\n1,2\n2,3\n3,1\n", UNWEIGHTED_ROWS),
    "to before from": ("To,From\n2,1\n3,2\n1,3\n", UNWEIGHTED_ROWS),
    "names with id": ("n,target_id,source_id\n9,2,1\n9,3,2\n9,1,3\n", UNWEIGHTED_ROWS),
    "other names": ("cited,citing\n1,2\n2,3\n3,1\n", UNWEIGHTED_ROWS),
    "pandas' index": (",src,dst\n0,1,2\n1,2,3\n2,3,1\n", UNWEIGHTED_ROWS),
    "pandas' index and numbered columns": (",0,1\n0,1,2\n1,2,3\n2,3,1\n", UNWEIGHTED_ROWS),
    "pandas' index, saved twice": ("Unnamed: 0,a,b\n0,1,2\n1,2,3\n2,3,1\n", UNWEIGHTED_ROWS),
    "R's row names": ('"a" "b"\n"1" 1 2\n"2" 2 3\n"3" 3 1\n', UNWEIGHTED_ROWS),
    "concatenated files": ("src,dst\n1,2\nsrc,dst\n2,3\n3,1\n", UNWEIGHTED_ROWS),
    "all quoted": ('"src","dst"\n"1","2"\n"2","3"\n"3","1"\n', UNWEIGHTED_ROWS),
    "an unnamed third column": ("1 2 0.5\n2 3 1.25\n3 1 2\n", UNWEIGHTED_ROWS),
    "a weight column": ("src,dst,Weight\n1,2,.5\n2,3,125e-2\n3,1,2\n", WEIGHTED_ROWS),
    "a commented header": ("# from to weight\n1 2 0.5\n2 3 1.25\n3 1 2\n", WEIGHTED_ROWS),
    "decimal commas": ("src;dst;weight\n1;2;0,5\n2;3;1,250\n3;1;2\n", WEIGHTED_ROWS),
    "thousands and decimal separators": ("src;dst;weight\n1;2;1.234,5\n", [(1, 2, 1234.5)]),
    "quoted decimal commas": ('src,dst,weight\n1,2,"0,5"\n2,3,"1,25"\n3,1,2\n', WEIGHTED_ROWS),
    "names with spaces": ("Zoë\tJosé\nJosé\tAnn Lee\nAnn Lee\tZoë\n", TEXT_ID_ROWS),
    "UTF-8 with a BOM": (TEXT_ID_CSV.encode("utf-8-sig"), TEXT_ID_ROWS),
    "UTF-16": (TEXT_ID_CSV.encode("utf-16"), TEXT_ID_ROWS),
    "gzip": (gzip.compress(TEXT_ID_CSV.encode()), TEXT_ID_ROWS),
    "gzip in two members": (
        gzip.compress(b"1,2\n") + gzip.compress(b"2,3\n3,1\n"),
        UNWEIGHTED_ROWS,
    ),
    "bzip2 of UTF-16": (bz2.compress(TEXT_ID_CSV.encode("utf-16")), TEXT_ID_ROWS),
    "quoted separators and line breaks": (
        'src,dst\n"Lee, Ann","two\n# lines"\n"say ""hi""",5" disk\n',
        [("Lee, Ann", "two\n# lines"), ('say "hi"', '5" disk')],
    ),
    "a name that starts with a quote": ('"Al" Y\tb\nb\tc\n', [('"Al" Y', "b"), ("b", "c")]),
    "leading zeros": ("007,7\n7,-0\n", [("007", "7"), ("7", "-0")]),
    "names like nulls": ("src,dst\nNA,null\nnan,NA\n", [("NA", "null"), ("nan", "NA")]),
    "64-bit ids": (f"{2**63 - 1},{-(2**63)}\n", [(2**63 - 1, -(2**63))]),
    "ids beyond int64": (f"1,{2**63}\n", [("1", str(2**63))]),
    "names with digits": ("user1,item2\nuser2,item3\n", [("user1", "item2"), ("user2", "item3")]),
    "a name, then numbers": ("a,1\nb,2\n", [("a", "1"), ("b", "2")]),
    "numbered node columns": ("node1,node2\nann,bob\n", [("ann", "bob")]),
    "JSON Lines": (
        '{"to": 2, "from": 1}\n\n{"from": 2, "to": 3}\n{"from":3,"to":1}',
        UNWEIGHTED_ROWS,
    ),
    "JSON Lines with links": (
        '{"src": 1, "dst": 2, "links": [{}]}\n{"src": 2, "dst": 3}',
        UNWEIGHTED_ROWS[:2],
    ),
    "JSON Lines under a comment": ('# x\n{"src": 1, "dst": 2}\n', UNWEIGHTED_ROWS[:1]),
    "JSON Lines with weights": (
        "".join(
            f'{{"src": {src}, "dst": {dst}, "weight": {weight:g}}}\n'
            for src, dst, weight in WEIGHTED_ROWS
        ),
        WEIGHTED_ROWS,
    ),
    "JSON Lines of mixed ids": (
        '{"src": 1, "dst": "007"}\n{"src": "x", "dst": 1}\n',
        [("1", "007"), ("x", "1")],
    ),
}


@pytest.mark.parametrize("dialect", DIALECT_CASES)
def test_dialect_yields_expected_rows(write_file, dialect):
    content, expected = DIALECT_CASES[dialect]
    assert read_file_rows(write_file(content)) == expected


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("a,b;c\nd,e;f\n", "delimiter", {"delimiter": ";"}, [("a,b", "c"), ("d,e", "f")]),
        ("a b 0,5\n", "delimiter", {"delimiter": "space", "weight": 3}, [("a", "b", 0.5)]),
        ("1:2\n", "delimiter", {"delimiter": ":"}, [(1, 2)]),
        ("#a,#b\nc,#a\n", "comment='none'", {"comment": "none"}, [("#a", "#b"), ("c", "#a")]),
        ("#a,#b\n", "comment='none'", {"comment": "none"}, [("#a", "#b")]),
        ("a,b\n#c,d\n", "comment='#'", {"comment": "#"}, [("a", "b")]),
        ("src;dst;weight\n1;2;1,500\n", "decimal=','", {"decimal": "."}, [(1, 2, 1500)]),
        ("src;dst;weight\n1;2;1,500\n", "decimal=','", {"decimal": ","}, [(1, 2, 1.5)]),
        ("id,x,y\n0,1,2\n", "with src and dst", {"src": "x", "dst": "Y"}, [(1, 2)]),
        ("src,src,dst\n0,1,2\n", "choose with src", {"src": 2}, [(1, 2)]),
    ],
)
def test_ambiguity_error_names_resolving_option(write_file, content, message, options, expected):
    with pytest.raises(InputError, match=message):
        read_file_rows(write_file(content))
    assert read_file_rows(write_file(content), **options) == expected


def test_inferred_settings_are_logged_and_overridable(write_file):
    people = write_file("person,friend\nann,bob\n", "people")
    assert "add header=True" in get_read_warnings(people)
    assert read_file_rows(people, header=True) == [("ann", "bob")]
    letters = write_file("a,b\n1,2\n", "letters")
    assert "add header=False" in get_read_warnings(letters)
    assert read_file_rows(letters, header=False) == [("a", "b"), ("1", "2")]
    assert "add weight=3" in get_read_warnings(write_file("1 2 0.5\n"))
    assert get_read_warnings(write_file(",src,dst\n0,1,2\n")) == ""


def test_rows_skipped_as_comments_log_warning(write_file, caplog):
    assert read_file_rows(write_file("#DIV/0!,2\n2,3\n")) == [(2, 3)]
    assert "skipped '#DIV/0!,2', and any rows like it, as comments" in caplog.text


def test_explicit_encoding_is_used(write_file):
    for encoding, name in (
        ("cp1250", "Łódź"),
        ("cp1252", "Zoë"),
        ("utf-16-be", "Zoë"),
        ("shift_jis", "東京"),
    ):
        assert read_file_rows(write_file(f"{name},b\n".encode(encoding)), encoding=encoding) == [
            (name, "b")
        ]


def test_column_names_may_contain_dots_spaces_and_backticks(write_file):
    path = write_file("w `x`,a.b,c d\n3,1,2\n")
    assert read_file_rows(path, src="a.b", dst="c d", weight="w `x`") == [(1, 2, 3)]
    with pytest.raises(InputError, match="no column 'z' for weight; its columns are 'w `x`', "):
        read_file_rows(path, weight="z")


@pytest.mark.parametrize(
    ("bad_row", "message"),
    [
        (b"7", "line 3: 1 field, expected 3 in '7'"),
        (b"Lee, Ann,7,1", "line 3: 4 fields, expected 3 in 'Lee, Ann,7,1'"),
        (b'"7,8,1', "line 3: a quote is never closed"),
        (b"7,8,heavy", "line 3: the weight is missing, NaN or not a number in '7,8,heavy'"),
        (b"7,8,", "line 3: the weight is missing"),
        (b"7,,1", "line 3: the id is null or empty"),
    ],
)
def test_bad_rows_are_reported_or_skipped(write_file, caplog, bad_row, message):
    path = write_file(b'src,dst,weight\n1,2,0.5\n%s\n2,3,1.25\n%s\n"3",1,2\n' % (bad_row, bad_row))
    with pytest.raises(InputError, match=f"{path}, {message}.*2 bad rows.*skip_bad_rows=True"):
        read_file_rows(path)
    assert read_file_rows(path, skip_bad_rows=True) == WEIGHTED_ROWS
    assert "skipped 2 bad rows" in caplog.text


def test_invalid_json_line_is_reported_or_skipped(write_file):
    path = write_file('{"src": 1, "dst": 2}\n{"src": 2, \n{"src": 2}\n{"src": 2, "dst": 3}\n')
    with pytest.raises(InputError, match=r"line 2: the JSON is invalid.*2 bad rows"):
        read_file_rows(path)
    assert read_file_rows(path, skip_bad_rows=True) == UNWEIGHTED_ROWS[:2]


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("row", "last_row", "encoding"),
    [
        ("Zoë,a\n".encode(), "Zoë,b\n".encode("cp1252"), None),
        (b"a,b\r", "Zoë,b\r".encode("cp1252"), None),
        (b'{"src": "a", "dst": "b"}\n', b'{"src": "\xeb", "dst": "b"}\n', None),
        (b"a,b\r\n", b"\x81,b\r\n", "cp1252"),
        ("a,b\n".encode("utf-16-le"), b"\x00\xd8a\x00", "utf-16-le"),
    ],
)
@pytest.mark.parametrize("row_count", [2, 40_000])
def test_decoding_error_reports_line_number(
    write_file, monkeypatch, row_count, row, last_row, encoding, compress
):
    monkeypatch.setattr(paths, "MIN_SPLIT_BYTES", 1)
    path = write_file(compress(row * row_count + last_row))
    with pytest.raises(InputError, match=rf"line {row_count + 1}: .*encoding='cp1252'"):
        read_file_rows(path, cores=3, encoding=encoding, skip_bad_rows=True)


MANY_ROWS = "".join(f"{index},{index * index}\n" for index in range(50_000)).encode()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(MANY_ROWS)[:-2000], "truncated or corrupt gzip"),
        (gzip.compress(MANY_ROWS)[:-4], "truncated or corrupt gzip"),
        (gzip.compress(MANY_ROWS)[:30], "truncated or corrupt gzip"),
        (bz2.compress(MANY_ROWS)[:-20], "truncated or corrupt bz2"),
        ("1,2\n".encode("utf-16")[:-1], "line 1: the text is not valid utf-16"),
        ("1,2\n".encode("utf-16-le"), "encoding='utf-16-le'"),
        ("graph [\n node [ id 1 ", "as GML"),
        ('<?xml version="1.0"?>\n<graphml>', "as GraphML"),
        (b"\xd0\xcf\x11\xe0\0", "xls.*save the sheet as CSV"),
        ('[{"src": 1, "dst": 2}]', "write JSON Lines"),
        (bytes(range(256)), "is binary"),
        (b"PAR1\x15\0\0", "truncated or corrupt"),
        ("1,2\n2," + "x" * 2**20 + "\n", "line of more than 1,048,576 bytes"),
        (MANY_ROWS + b"x" * 2**21, "line of more than"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_unreadable_content_is_rejected(write_file, content, message):
    with pytest.raises(InputError, match=message):
        read_file_rows(write_file(content), skip_bad_rows=True)


def test_directories_and_globs(write_file, tmp_path):
    write_file("src,dst\n1,2\n", "day/a.csv")
    write_file(gzip.compress(b"dst;src\n3;2\n"), "day/b.csv.gz")
    write_file("3,1\n", "day/c.csv")
    write_file("", "day/d.csv")
    write_file("not edges", "day/_SUCCESS")
    write_file("not edges", "day/.a.csv.crc")
    assert read_file_rows(tmp_path / "day") == UNWEIGHTED_ROWS
    assert read_file_rows(tmp_path / "d*" / "[ac].csv") == [(1, 2), (3, 1)]
    write_file("src,dst,weight\n1,2,3\n", "day/e.csv")
    with pytest.raises(InputError, match="only one has weights"):
        read_file_rows(tmp_path / "day")


def test_headerless_file_uses_columns_of_first_file(write_file, tmp_path):
    write_file("weight,dst,src\n0.5,2,1\n", "day/xaa")
    write_file("1.25,3,2\n2,1,3\n", "day/xab")
    assert read_file_rows(tmp_path / "day") == WEIGHTED_ROWS


def make_random_file(rng):
    """Return (content, expected rows, read options) for a random graph in a random CSV dialect."""
    names = ["Zoë", "a b", "x,y", "p;q", "l|r", "t\tu", "two\nlines\n1,2", 'q"', "007", "NA", "€"]
    ids = rng.choice([names, range(-3, 40), [2**62 + index for index in range(9)]])
    weighted, separator = rng.random() < 0.5, rng.choice(",;\t| ")
    rows = [
        (rng.choice(ids), rng.choice(ids), *[rng.randrange(1, 999) / 4] * weighted)
        for _ in range(rng.randrange(8, 120))
    ]
    uses_decimal_comma = separator != "," and rng.random() < 0.5
    lines = [
        [
            *row[:2],
            *(
                str(weight).replace(".", ",") if uses_decimal_comma else weight
                for weight in row[2:]
            ),
        ]
        for row in rows
    ]
    if weighted or ids is names or rng.random() < 0.5:
        endpoint_names = rng.choice([["src", "dst"], ["source", "target"], ["from", "to"]])
        convert_case = rng.choice([str.upper, str.title, str.lower])
        lines.insert(0, list(map(convert_case, endpoint_names + ["weight"] * weighted)))
        order = rng.sample(range(len(lines[0])), len(lines[0]))
        lines = [[line[index] for index in order] for line in lines]
        if separator != " " and rng.random() < 0.3:
            lines = [[index - 1 if index else "", *line] for index, line in enumerate(lines)]
    buffer, newline = io.StringIO(), rng.choice(["\n", "\r\n", "\r"])
    if separator == " " or newline == "\r":
        quoting = csv.QUOTE_ALL
    else:
        quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
    writer = csv.writer(buffer, delimiter=separator, lineterminator=newline, quoting=quoting)
    for line in lines:
        buffer.write(rng.choice([newline, f"# a comment, with; marks{newline}", *[""] * 8]))
        writer.writerow(line)
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    content = buffer.getvalue().encode(encoding)
    options = {"encoding": encoding} if encoding == "cp1252" else {}
    return rng.choice([bytes, bytes, gzip.compress, bz2.compress])(content), rows, options


@pytest.mark.parametrize("seed", make_seed_params(100, total_count=300))
def test_random_dialect_round_trips(write_file, monkeypatch, seed):
    rng = random.Random(seed)
    content, rows, options = make_random_file(rng)
    # Tiny splits and chunks put boundaries inside quotes, CRLF pairs and multibyte characters.
    monkeypatch.setattr(paths, "MIN_SPLIT_BYTES", 1)
    monkeypatch.setattr(splits, "CHUNK_BYTES", rng.choice([7, 64, 1 << 20]))
    assert read_file_rows(write_file(content), cores=rng.choice([1, 3, 40]), **options) == rows


@pytest.mark.parametrize(
    ("codec", "padding"), [("gzip", 100), ("zstd", 100), ("zstd", 0), ("bz2", 0)]
)
def test_uncompressed_size_estimate_is_accurate(tmp_path, codec, padding):
    vertex_ids = np.random.default_rng(0).integers(10**9, size=60_000 if padding else 250_000)
    text = "".join(
        f"{'x' * padding}{vertex_id},{vertex_id + 1}\n" for vertex_id in vertex_ids
    ).encode()
    with pa.output_stream(tmp_path / "edges", compression=codec) as stream:
        stream.write(text)
    actual = TextFile.from_location(
        Location.from_path(tmp_path / "edges"), None
    ).estimate_uncompressed_size()
    assert actual == pytest.approx(len(text), rel=0.25)
