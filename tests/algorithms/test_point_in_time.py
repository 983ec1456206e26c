"""`score-pairs` with `as_of_column`, `keep_columns` and the edge features."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hitspark
from hitspark import InputError
from hitspark.api.score_pairs import score_pairs
from hitspark.runners.launcher import Launcher

MEASURES = [
    *("common-neighbors", "jaccard", "adamic-adar", "resource-allocation", "rp3beta", "pagerank"),
    *("from@4", "to@4", "commute@3", "edge-weight", "edge-age", "source-degree", "target-degree"),
]
EDGES = pd.DataFrame(
    {"src": ["a", "a", "b", "a"], "dst": ["b", "c", "c", "b"], "weight": [1, 2, 4, 8]}
).assign(time=[1, 2, 3, 4])


def compute_scores(graph, pairs, **options):
    return score_pairs(graph, pairs=pairs, spark=Launcher(), **options).to_pandas()


def generate_log_and_pairs(seed=0):
    rng = np.random.default_rng(seed)
    log = pd.DataFrame(rng.zipf(1.2, (160, 2)) % 17, columns=["src", "dst"])
    log = log.assign(weight=rng.integers(4, size=160), time=rng.integers(1, 60, 160))
    pairs = pd.DataFrame(rng.integers(18, size=(240, 2)), columns=["source", "target"])
    return log, pairs.assign(at=rng.choice([4, 30, 61], len(pairs)))


@pytest.mark.parametrize(
    "options",
    [
        {"unweighted": True},
        {"undirected": True},
        {"unweighted": True, "undirected": True, "since": "20d"},
        {"half_life": "9d", "since": "20d"},
        {"half_life": "2h", "repeats": "once", "undirected": True, "allow_gap": True},
        {"unweighted": True, "repeats": "sum", "bipartite": True, "undirected": True},
    ],
    ids=str,
)
def test_each_row_equals_until_its_time(options):
    log, pairs = generate_log_and_pairs()
    log["time"], pairs["at"] = (
        pd.to_datetime(c + 19_000, unit="D") for c in (log.time, pairs["at"])
    )
    measures = MEASURES[4:] if "bipartite" in options else MEASURES
    options = options | {"time": "time", "measures": measures}
    actual = compute_scores(log, pairs, as_of_column="at", **options)[measures]
    for time, rows in pairs.groupby("at"):
        expected = compute_scores(
            log, rows[["source", "target"]], until=time, skip_unknown=True, **options
        )
        is_known = expected.pagerank.notna().to_numpy()
        # A vertex with only rows of weight 0 has no event, but is an isolated vertex for `until`.
        is_compared = is_known & (
            (rows.source != rows.target) | (expected["source-degree"].values > 0)
        )
        np.testing.assert_allclose(
            actual.loc[rows.index][is_compared], expected[measures][is_compared.values], 1e-6, 2e-7
        )
        assert (actual.loc[rows.index].rp3beta[~is_known] == 0).all()
    assert (actual > 0).any().all()


def test_later_events_reach_no_feature():
    log, pairs = generate_log_and_pairs(1)
    options = {"as_of_column": "at", "time": "time", "half_life": 9, "measures": MEASURES}
    pairs = pairs.assign(at=np.minimum(pairs["at"], 30))
    is_later = log.time >= 30
    changed = log.copy()
    changed.loc[is_later, ["src", "weight"]] = log.dst[is_later].to_numpy()[:, None] + [5, 1]
    expected = compute_scores(log, pairs, **options)
    for other_log in (log[~is_later], changed):
        pd.testing.assert_frame_equal(
            compute_scores(other_log, pairs, **options), expected, check_exact=True
        )


def test_edge_features_have_their_definitions():
    pairs = [("a", "b", 4), ("a", "b", 9), ("c", "new", 9), ("a", "b", 0)]
    options = {"time": "time", "measures": "edge_weight,edge_age,source_degree,target_degree"}
    frame = compute_scores(EDGES, pairs, as_of_column=3, **options)
    assert list(frame)[2:] == options["measures"].split(",")
    expected = [[1, 3, 3, 1], [9, 5, 11, 9], [0, np.nan, 0, 0], [0, np.nan, 0, 0]]
    np.testing.assert_array_equal(frame.iloc[:, 2:], expected)
    frame = compute_scores(EDGES, [("a", "c"), ("c", "b")], blocks=2, **options)
    np.testing.assert_array_equal(frame.iloc[:, 2:], [[2, 2, 11, 6], [0, np.nan, 0, 9]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measures": "katz"}, "katz cannot be computed"),
        ({"time": None}, "needs the log of events"),
        ({"until": 3}, "omit until"),
        ({"plan": "partitioned"}, "point-in-time scoring"),
        ({"as_of_column": "day"}, "are dates, and those of the log are plain numbers"),
        ({"as_of_column": "missing"}, "as_of_column"),
        ({"keep_columns": True, "measures": "jaccard"}, "already have a column 'jaccard'"),
    ],
    ids=str,
)
def test_unsupported_call_is_rejected(options, message):
    pairs = pd.DataFrame(
        {"source": ["a"], "target": "b", "at": 2, "day": "2024-01-31", "Jaccard": 0.5}
    )
    options = {"as_of_column": "at", "time": "time", "measures": "rp3beta"} | options
    with pytest.raises(InputError, match=message):
        compute_scores(EDGES, pairs, **options)


TYPED_PAIRS = pa.table(
    {
        "label": pa.array([1, None, 1], pa.int8()),
        "source": pa.array(["a", "b", "a"], pa.large_string()),
        "target": pa.array(["b", "c", "b"], pa.large_string()),
        "is.test": [True, None, True],
        "price": [Decimal("1.50"), None, Decimal("1.50")],
        "day": [datetime.date(2024, 1, 31)] * 3,
        "tags": [[0.5], None, [0.5]],
    }
)


@pytest.mark.parametrize("measure", ["edge-weight", "pagerank"])
def test_kept_columns_keep_types_nulls_and_duplicates(tmp_path, measure):
    pq.write_table(TYPED_PAIRS, tmp_path / "pairs.parquet")
    for pairs in (TYPED_PAIRS, tmp_path / "pairs.parquet"):
        result = score_pairs(
            EDGES, pairs=pairs, keep_columns=True, measures=measure, spark=Launcher()
        )
        assert result.to_table().drop_columns(measure).equals(TYPED_PAIRS)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("pairs.csv", 'source,target,zip,n,"x,y"\na,b,007,1,0.5\nb,c,=1+A1,,2\n'),
        (
            "pairs.jsonl",
            '{"source":"a","target":"b","zip":"007","n":1,"x,y":0.5}\n'
            '{"source":"b","target":"c","zip":"=1+A1","n":null,"x,y":2}\n',
        ),
    ],
)
def test_text_files_keep_their_columns(tmp_path, command, name, content):
    EDGES.to_csv(tmp_path / "edges.csv", index=False)
    (tmp_path / name).write_text(content)
    arguments = "--keep-columns", "--measures", "edge_weight", "--out", tmp_path / "out.csv"
    assert (
        command("score-pairs", tmp_path / "edges.csv", "--pairs", tmp_path / name, *arguments)[0]
        == 0
    )
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        'source,target,zip,n,"x,y",edge_weight',
        '"a","b","007",1,0.5,9',
        '"b","c","\'=1+A1",,2,4',
    ]


def test_spark_frames_get_point_in_time_features(spark):
    pairs = spark.createDataFrame(TYPED_PAIRS.append_column("at", pa.array([2, 9, 9], pa.int32())))
    options = {"as_of_column": "at", "keep_columns": True, "measures": "edge_weight,pagerank"}
    frame = hitspark.score_pairs(EDGES, time="time", pairs=pairs, **options)
    assert frame.dtypes[:-2] == pairs.dtypes
    rows = frame.collect()
    assert [row[:-2] for row in rows] == list(map(tuple, pairs.collect()))
    assert [row.edge_weight for row in rows] == [1, 4, 9]
    assert rows[0].pagerank == pytest.approx(0.85 / 1.85)
