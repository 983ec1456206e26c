"""Time parsing, time windows and exponential decay."""

import datetime as dt
import logging

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

import hitspark
from hitspark import InputError, load_graph
from hitspark.io.formats.columnar import ColumnarSplit
from tests.support.stores import read_store_arcs, read_store_times
from tests.support.warning_codes import get_warnings

NOON = 1709553600  # 2024-03-04 12:00 UTC
DAY = 86_400
UTC = dt.UTC


@pytest.fixture
def read_times(tmp_path):
    """A function that stores one arc per time, or a given input, and returns the stored times."""

    def prepare_and_read(times, **options):
        edges = times
        if isinstance(times, list | pa.Array):
            edges = pa.table(
                {"src": range(len(times)), "dst": range(1, len(times) + 1), "t": times}
            )
        store = hitspark.prepare(edges, tmp_path / "store", time="t", overwrite=True, **options)
        return [first_time for _, (first_time, _) in sorted(read_store_times(store).items())]

    return prepare_and_read


@pytest.mark.parametrize(
    "noon",
    [
        "2024-03-04T12:00:00",
        "2024-03-04 12:00",
        "2024-03-04T12:00:00Z",
        "2024-03-04T13:30:00+01:30",
        "2024-03-04 04:00:00.000000000 -0800",
        " 2024/3/4 12:00:00 UTC",
        "2024-03-04 12:00 PM",
        str(NOON),
        NOON,
        float(NOON),
        NOON * 10**3,
        NOON * 10**6,
        NOON * 10**9,
        dt.datetime(2024, 3, 4, 12),
        dt.datetime(2024, 3, 4, 7, tzinfo=dt.timezone(dt.timedelta(hours=-5))),
    ],
    ids=repr,
)
def test_time_representations_parse_to_same_instant(read_times, noon):
    assert read_times([noon]) == read_times([noon], since=noon) == [NOON]
    with pytest.raises(InputError, match="runs from 2024-03-04T12:00:00Z to 2024-03-04T12:00:00Z"):
        read_times([noon], until=noon)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([dt.date(2024, 3, 4)], [NOON - DAY / 2]),
        ([20240304, 20240305], [NOON - DAY / 2, NOON + DAY / 2]),
        ([20240304, 20240399], [20240304, 20240399]),
        ([1999, 2024], [1999, 2024]),
        (["-1.5", "0", "7"], [-1.5, 0, 7]),
        ([f"{NOON}.25"], [NOON + 0.25]),
        (["2024-03-04T12:00:00.25", "2024-03-04T13:00:00+01:00"], [NOON + 0.25, NOON]),
        (["1500-01-01"], [dt.datetime(1500, 1, 1, tzinfo=UTC).timestamp()]),
        (["04/03/2024 12:00", "13/03/2024 12:00"], [NOON, NOON + 9 * DAY]),
        (["03/04/2024 12:00:00 AM", "03/13/2024 12:00"], [NOON - DAY / 2, NOON + 9 * DAY]),
    ],
    ids=str,
)
def test_time_format_is_inferred_from_entire_column(read_times, times, expected):
    assert read_times(times) == expected


def test_ambiguous_date_order_is_resolved_by_option_or_other_file(read_times, tmp_path):
    with pytest.raises(InputError, match="'03/04/2024' may have the day or the month first"):
        read_times(["03/04/2024"])
    assert read_times(["03/04/2024 12:00"], date_order="mdy") == [NOON]
    (directory := tmp_path / "log").mkdir()
    (directory / "a.csv").write_text("src,dst,t\n0,1,03/04/2024 12:00\n")
    (directory / "b.csv").write_text("src,dst,t\n1,2,03/13/2024 12:00\n")
    assert read_times(directory) == [NOON, NOON + 9 * DAY]
    with pytest.raises(InputError, match="has the day first, and '03/13/2024 12:00' the month"):
        read_times(directory, date_order="dmy")


@pytest.mark.parametrize(
    "invalid_time", [None, "", "soon", "2023-02-29", "2024-03-04 25:00", "nan", "3-4-24", "5 May"]
)
def test_missing_time_is_bad_row(read_times, invalid_time):
    times = pa.array(["2024-03-04 12:00", invalid_time], pa.string())
    with pytest.raises(InputError, match="the time is missing"):
        read_times(times)
    assert read_times(times, skip_bad_rows=True) == [NOON]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["2024-03-04", "5"], {}, "mix dates with plain numbers"),
        ([True], {}, "a time must be a date, a number or text"),
        ([5], {"half_life": "7d"}, "needs dates"),
        ([5], {"since": "2024-03-04"}, "a plain number, as the times are"),
        (["2024-03-04"], {"half_life": 7}, "needs a unit for dates, as in 7d"),
        ([5], {"half_life": 0}, "a duration above 0"),
        ([NOON], {"until": "tomorrow"}, "must be a time"),
    ],
)
def test_invalid_time_options_are_rejected(read_times, times, options, message):
    with pytest.raises(InputError, match=message):
        read_times(times, **options)


def test_time_options_require_time_column():
    with pytest.raises(InputError, match="since needs a time column"):
        load_graph(nx.path_graph(3), since=5)
    with pytest.raises(InputError, match="has no column for time"):
        load_graph(scipy.sparse.eye(2), time=3)


EVENTS = pd.DataFrame(
    {"src": list("aabca"), "dst": list("bbcac"), "t": NOON + DAY * np.array([0, 2, 3, 5, 6])}
)


def test_all_table_types_yield_same_times(tmp_path):
    timestamp_events = EVENTS.assign(
        t=pd.to_datetime(EVENTS.t, unit="s").dt.tz_localize(UTC).dt.tz_convert("-05:00")
    )
    timestamp_events.to_csv(tmp_path / "log.csv", index=False)
    timestamp_events.to_parquet(tmp_path / "log.parquet")
    timestamp_events.to_json(
        tmp_path / "iso.jsonl", orient="records", lines=True, date_format="iso"
    )
    EVENTS.to_json(tmp_path / "unix.jsonl", orient="records", lines=True)
    graph = nx.from_pandas_edgelist(timestamp_events, "src", "dst", "t", nx.MultiDiGraph)
    inputs = [*tmp_path.iterdir(), EVENTS, timestamp_events, timestamp_events.astype(object), graph]
    expected = {("a", "b"): (2, 2), ("b", "c"): (3, 3), ("c", "a"): (5, 5)}
    for index, edges in enumerate(inputs):
        window = {"since": "4d", "until": "2024-03-10T12:00"}
        actual = read_store_times(
            hitspark.prepare(edges, tmp_path / str(index), time="t", **window)
        )
        assert {
            arc: tuple((time - NOON) / DAY for time in arc_times)
            for arc, arc_times in actual.items()
        } == expected


def test_spark_session_time_zone_does_not_affect_times(spark, tmp_path):
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    try:
        frame = spark.sql(
            f"select 1 src, 2 dst, timestamp_seconds({NOON}) zoned, "
            "timestamp_ntz'2024-03-04 12:00:00' plain"
        )
        for name in ("zoned", "plain"):
            store = hitspark.prepare(frame, tmp_path / name, time=name)
            assert read_store_times(store) == {(1, 2): (NOON, NOON)}
    finally:
        spark.conf.unset("spark.sql.session.timeZone")


def test_info_reports_time_range(command, tmp_path):
    EVENTS.to_csv(log_path := tmp_path / "log.csv", index=False)
    _, stdout, stderr = command("info", log_path, "--time", "t", "--since", "4d")
    time_range = "2024-03-06T12:00:00Z", "2024-03-10T12:00:00Z"
    assert "Unix seconds, from {} to {}; the window left out 1 row".format(*time_range) in stderr
    assert stdout.split()[-4:] == [
        "first_time",
        f'"{time_range[0]}"',
        "last_time",
        f'"{time_range[1]}"',
    ]


def test_rows_outside_window_do_not_affect_id_type(tmp_path):
    (log_path := tmp_path / "log.csv").write_text("src,dst,t\n10,9,1\nlate,9,2\n")
    assert read_store_arcs(hitspark.prepare(log_path, tmp_path / "store", time="t", until=2)) == {
        (10, 9): 1
    }


@pytest.mark.parametrize(
    ("options", "expected_weights"),
    [
        ({"half_life": "2d"}, [2**-3 + 2**-2, 2**-1.5, 2**-0.5, 1]),
        ({"half_life": 2 * DAY, "repeats": "once"}, [2**-2, 2**-1.5, 2**-0.5, 1]),
        ({"half_life": dt.timedelta(1), "until": NOON + 7 * DAY}, [5 / 128, 1 / 16, 1 / 4, 1 / 2]),
        ({"half_life": "1s"}, [1e-30, 1e-30, 1e-30, 1]),
    ],
)
def test_half_life_decays_weights(tmp_path, caplog, options, expected_weights):
    store = hitspark.prepare(EVENTS, tmp_path / "store", time="t", **options)
    arcs = [("a", "b"), ("b", "c"), ("c", "a"), ("a", "c")]
    assert read_store_arcs(store) == pytest.approx(
        dict(zip(arcs, expected_weights, strict=True)), abs=0
    )
    assert read_store_times(store)["a", "b"] == (NOON, NOON + 2 * DAY)
    assert load_graph(store).hitting_to(target="c").hitting_time[0] == pytest.approx(1, abs=0.9)
    assert not get_warnings(caplog, "weight-ratio-limit")


@pytest.mark.parametrize("time_type", [pa.timestamp("ns"), pa.int64()], ids=str)
def test_row_groups_outside_window_are_not_read(tmp_path, monkeypatch, caplog, time_type):
    caplog.set_level(logging.INFO, "hitspark")
    times = pa.array((NOON + DAY * np.arange(100)) * 10**9).cast(time_type)
    events = pa.table({"src": range(100), "dst": range(1, 101), "t": times})
    pq.write_table(events, tmp_path / "log.parquet", row_group_size=10)
    row_groups_read, original_read = [], ColumnarSplit.read

    def record_row_groups(split, read_stats):
        row_groups_read.extend(split.row_groups)
        return original_read(split, read_stats)

    monkeypatch.setattr(ColumnarSplit, "read", record_row_groups)
    assert load_graph(tmp_path / "log.parquet", time="t", since="14d").info().arcs[0] == 15
    assert row_groups_read == [8, 9]
    assert "left out 85 rows" in caplog.text
    with pytest.raises(InputError, match="runs from 2024-03-04T12:00:00Z to 2024-06-11"):
        load_graph(tmp_path / "log.parquet", time="t", since="2025")


def test_date_partitions_outside_window_are_not_read(tmp_path, caplog):
    caplog.set_level(logging.INFO, "hitspark")
    for day, rows in {3: "1,2\ninvalid\n", 4: "2,3\n", 5: "3,4\n"}.items():
        (directory := tmp_path / f"day=2024-03-0{day}").mkdir()
        (directory / "part.csv").write_text(f"src,dst\n{rows}")
    assert load_graph(tmp_path, time="day", since="1d").info().arcs[0] == 2
    assert "1 file unread" in caplog.text


@pytest.mark.parametrize(
    ("content", "flag"),
    [
        ("src,dst,created_at\n1,2,x\n2,3,y\n", "--time created_at"),
        (f"1 2 {NOON}\n2 3 {NOON}\n", "--time 3"),
        ("1 2 5\n2 3 4\n", None),
    ],
)
def test_predict_links_suggests_time_flag_for_time_like_column(command, tmp_path, content, flag):
    (log_path := tmp_path / "log").write_text(content)
    stderr = command("predict-links", log_path, "--query", 1, "--measure", "hops")[2]
    if flag:
        assert flag in stderr
    else:
        assert "--time" not in stderr
    assert "--time" not in command("pagerank", log_path)[2]
