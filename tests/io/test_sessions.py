"""Reading a table of events as transitions, against pandas."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import hitspark
from hitspark import InputError
from hitspark.filesystem.files import Location
from hitspark.runners.launcher import Launcher
from hitspark.store.adjacency import read_matrix
from hitspark.store.blocks import Block
from hitspark.store.store import open_store

COLUMNS = {"session": "visitor", "state": "page"}


def generate_events(seed, count=600):
    rng = np.random.default_rng(seed)
    columns = {"visitor": rng.integers(0, 150, count), "page": rng.integers(0, 9, count)}
    return pd.DataFrame(columns | {"at": rng.permutation(count), "weight": 5})


def count_transitions(events, start=(), end=()):
    paths = events.groupby("visitor").page.agg(list)
    return Counter(pair for path in paths for pair in pairwise([*start, *path, *end]))


def read_weights(edges, tmp_path, spark=None, **options):
    path = hitspark.prepare(edges, tmp_path / "store", spark=spark or Launcher(), **options)
    store = open_store(Location.from_path(path))
    ids = Block(store).ids.to_pylist()
    weights = {}
    for block in range(store.block_count):
        for (row, column), weight in read_matrix(store, block, incoming=False).todok().items():
            weights[ids[store.block_starts[block] + row], ids[column]] = weight
    return weights


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("time", [None, "at"])
def test_sessions_may_span_files(tmp_path, monkeypatch, suffix, time):
    monkeypatch.setattr("hitspark.io.sessions._EVENTS_PER_TASK", 100)
    events = generate_events(0)
    (tmp_path / "log").mkdir()
    for index in range(6):
        part = events[100 * index : 100 * (index + 1)]
        getattr(part, f"to_{suffix}")(tmp_path / f"log/{index}.{suffix}", index=False)
    actual = read_weights(tmp_path / "log", tmp_path, time=time, blocks=2, **COLUMNS)
    assert actual == count_transitions(events.sort_values(time) if time else events)


@pytest.mark.parametrize("time", [None, "at"])
def test_a_spark_frame_gives_the_same_transitions(spark, tmp_path, time):
    events = generate_events(1)
    actual = read_weights(spark.createDataFrame(events), tmp_path, spark, time=time, **COLUMNS)
    assert actual == count_transitions(events.sort_values(time) if time else events)


def test_tied_events_keep_the_order_of_the_rows(tmp_path, caplog):
    events = generate_events(2).assign(at=lambda rows: rows["at"] % 3)
    actual = read_weights(events, tmp_path, time="at", **COLUMNS)
    assert actual == count_transitions(events.sort_values("at", kind="stable"))
    assert [record.code for record in caplog.records] == ["tied-events"]


@pytest.mark.parametrize(
    ("start", "end", "page_type"), [("in", "out", str), (-1, "-2", int), ("-1", "out", str)]
)
def test_added_states_frame_every_session(tmp_path, caplog, start, end, page_type):
    events = generate_events(3).assign(visitor=lambda rows: "u" + rows.visitor.astype(str))
    events.to_csv(file := tmp_path / "events.csv", index=False)
    actual = read_weights(file, tmp_path, start_state=start, end_state=end, **COLUMNS)
    events["page"] = events.page.astype(page_type)
    assert actual == count_transitions(events, [page_type(start)], [page_type(end)])
    assert not caplog.records


def test_a_window_selects_events_and_a_half_life_decays_transitions(tmp_path):
    events = pd.DataFrame({"visitor": 1, "page": list("ababc"), "at": [0, 1, 2, 3, 4]})
    actual = read_weights(events, tmp_path, time="at", until=4, half_life=1, **COLUMNS)
    assert actual == {("a", "b"): 0.125 + 0.5, ("b", "a"): 0.25}


def test_repeats_once_counts_each_transition_once(tmp_path):
    events = generate_events(4)
    actual = read_weights(events, tmp_path, repeats="once", **COLUMNS)
    assert actual == dict.fromkeys(count_transitions(events), 1)


def test_other_commands_read_sessions():
    graph = hitspark.load_graph(generate_events(5, 150), time="at", **COLUMNS)
    assert len(graph.pagerank()) == 9
    assert len(graph.explain(query=0, seed=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"session": "visitor"}, "session also needs state"),
        ({"end_state": "x"}, "end_state also needs session and state"),
        (COLUMNS | {"src": "at"}, "src does not apply to the events"),
        (COLUMNS | {"state": "url"}, "no column 'url' for state"),
        (COLUMNS | {"end_state": 3}, "end_state '3' is already the state of some events"),
        (COLUMNS | {"session": "at"}, "no session has two events"),
    ],
)
def test_invalid_options_are_rejected(options, message):
    with pytest.raises(InputError, match=message):
        hitspark.load_graph(generate_events(6), **options)


def test_a_store_of_sessions_rejects_an_append(tmp_path):
    read_weights(generate_events(7), tmp_path, **COLUMNS)
    with pytest.raises(InputError, match="a session may continue across batches"):
        hitspark.prepare(generate_events(8), tmp_path / "store", append=True)
