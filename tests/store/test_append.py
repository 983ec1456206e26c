"""Appending batches yields the same store as a single `prepare` of all rows."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import hitspark
from hitspark import HitsparkError, InputError, load_graph, prepare
from hitspark.api import prepare as prepare_module
from hitspark.store import append
from tests.filesystem.test_remote_storage import remote  # noqa: F401
from tests.support.processes import ROOT
from tests.support.stores import read_store_arcs, read_store_times


def make_events(seed, row_count=400, vertex_count=60, day_range=(0, 50), as_text=False):
    rng = np.random.default_rng(seed)
    endpoints = pd.DataFrame(
        rng.integers(vertex_count, size=(row_count, 2)) * 7 % 101, columns=["src", "dst"]
    )
    times = 1.7e9 + 86_400 * rng.uniform(*day_range, row_count)
    return (endpoints.astype(str) if as_text else endpoints).assign(
        t=times, w=rng.integers(0, 4, row_count) / 3
    )


def assert_stores_equal(actual_store, expected_store):
    """Assert that two stores have the same info, arcs and vertices, ignoring their block counts."""
    stores = actual_store, expected_store
    actual, expected = (load_graph(store).info().drop(columns="blocks") for store in stores)
    pd.testing.assert_frame_equal(actual, expected)
    actual, expected = (read_store_arcs(store) for store in stores)
    assert actual == pytest.approx(expected, rel=1e-12, abs=1e-29)
    actual, expected = (pq.read_table(f"{store}/vertices").to_pandas() for store in stores)
    pd.testing.assert_frame_equal(actual, expected)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weight": "w", "undirected": True},
        {"weight": "w", "repeats": "once", "time": "t"},
        {"repeats": "sum", "bipartite": True, "undirected": True, "time": "t"},
        {"time": "t", "half_life": "5d"},
        {"time": "t", "half_life": "2h", "weight": "w", "undirected": True},
        {"time": "t", "half_life": "5d", "repeats": "once"},
        {"time": "t", "half_life": "5d", "since": "2023-11-20", "until": "2024-01-10"},
    ],
    ids=str,
)
@pytest.mark.parametrize("row_count", [25, 500], ids=["incremental merge", "full rewrite"])
def test_append_equals_single_prepare(tmp_path, monkeypatch, options, row_count):
    """The batches have new vertices, duplicate edges, late rows and zero weights."""
    # Disable the merge strategy that this batch size must not use.
    monkeypatch.setattr(
        append, "rewrite_stores" if row_count == 25 else "merge_incrementally", None
    )
    as_text = "undirected" in options
    batches = [
        make_events(0, as_text=as_text),
        make_events(1, row_count, 101, (30, 60), as_text),
        make_events(2, row_count, 80, (10, 20), as_text),
    ]
    appended_store = prepare(batches[0], tmp_path / "appended", blocks=3, **options)
    for batch in batches[1:]:
        prepare(batch, appended_store, append=True, allow_gap=options.get("half_life") == "2h")
    expected_store = prepare(pd.concat(batches), tmp_path / "expected", **options)
    assert_stores_equal(appended_store, expected_store)
    if "time" in options:
        assert read_store_times(appended_store) == read_store_times(expected_store)


def test_append_can_convert_ids_to_text_and_make_graph_symmetric(tmp_path):
    first, second = (
        pd.DataFrame({"a": [10], "b": [9]}),
        pd.DataFrame({"a": ["9", "x"], "b": ["10", "x"]}),
    )
    appended_store = prepare(second, prepare(first, tmp_path / "appended"), append=True)
    assert_stores_equal(
        appended_store, prepare(pd.concat([first.astype(str), second]), tmp_path / "expected")
    )
    assert load_graph(appended_store).info().symmetric[0]


def test_relative_window_advances_unless_repeats_are_summed(tmp_path):
    batches, options = (
        [make_events(0), make_events(1, 30, day_range=(35, 54))],
        {"time": "t", "since": "12d"},
    )
    appended_store = prepare(
        batches[1], prepare(batches[0], tmp_path / "appended", **options), append=True
    )
    assert_stores_equal(
        appended_store, prepare(pd.concat(batches), tmp_path / "expected", **options)
    )
    summed_store = prepare(batches[0], tmp_path / "summed", repeats="sum", **options)
    with pytest.raises(
        InputError, match=r"since='12d' is a sliding window.*prepare all the rows again"
    ):
        prepare(batches[1], summed_store, append=True)


def test_duplicate_batch_leaves_store_unchanged(command, tmp_path):
    store, files = tmp_path / "store", [tmp_path / name for name in ("0.csv", "1.csv", "1.parquet")]
    make_events(0).to_csv(files[0], index=False)
    make_events(1, 30).round(1).to_csv(files[1], index=False)
    make_events(1, 30).round(1)[::-1].to_parquet(files[2], index=False)
    flags = "--append", "--weight", "w", "--time", "t"
    assert [command("prepare", file, store, *flags)[0] for file in files[:2]] == [0, 0]
    manifest = (store / "manifest.json").read_bytes()
    for file in files:
        exit_code, _, stderr = command("prepare", file, store, "--append")
        assert exit_code == 0
        assert "already added, so the store is unchanged" in stderr
    assert (store / "manifest.json").read_bytes() == manifest
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("batch", "options", "message"),
    [
        (make_events(1), {"undirected": True}, "prepared without undirected"),
        (make_events(1), {"half_life": "1d"}, "prepared with half_life='7d'"),
        (make_events(1), {"src": "dst"}, "its src is the column 'src', so leave out src='dst'"),
        (make_events(1), {"weight": "w"}, "prepared without weight"),
        (make_events(1), {"overwrite": True}, "append and overwrite are mutually exclusive"),
        (make_events(1).rename(columns={"w": "weight"}), {}, "only the table has weights"),
        (make_events(1).assign(t=5), {}, "plain counter"),
        (make_events(1).drop(columns="t"), {}, "no column 't'"),
    ],
)
def test_incompatible_batch_is_rejected(tmp_path, batch, options, message):
    store = prepare(make_events(0), tmp_path / "store", time="t", half_life="7d")
    arcs_before = read_store_arcs(store)
    with pytest.raises(InputError, match=message):
        prepare(batch, store, append=True, **options)
    assert read_store_arcs(store) == arcs_before
    prepare(make_events(1), store, append=True, time="t", half_life="168h", repeats="sum")
    assert len(read_store_arcs(store)) > len(arcs_before)


def test_append_to_format_1_is_rejected(tmp_path):
    store = shutil.copytree(ROOT / "tests/formats/store-1", tmp_path / "store")
    with pytest.raises(InputError, match=r"format 1.*prepare all the rows again"):
        prepare(make_events(0), store, append=True)


@pytest.mark.parametrize("is_remote", [False, True])
@pytest.mark.parametrize("conflicts_before_read", [False, True], ids=["after merge", "before read"])
def test_concurrent_appends_both_take_effect(
    tmp_path,
    monkeypatch,
    remote,  # noqa: F811
    is_remote,
    conflicts_before_read,
):
    prefix = "mock://host" if is_remote else ""
    store = prepare(make_events(0), f"{prefix}{tmp_path}/appended", repeats="sum")

    def append_after_concurrent_writer(*arguments):
        monkeypatch.setattr(prepare_module, "append_rows", append.append_rows)
        appended_store = None if conflicts_before_read else append.append_rows(*arguments)
        prepare(make_events(2, 20), store, append=True)
        return appended_store or append.append_rows(*arguments)

    monkeypatch.setattr(prepare_module, "append_rows", append_after_concurrent_writer)
    prepare(make_events(1, 20), store, append=True)
    rows = pd.concat([make_events(0), make_events(1, 20), make_events(2, 20)])
    assert_stores_equal(tmp_path / "appended", prepare(rows, tmp_path / "expected", repeats="sum"))


def test_writer_without_locks_aborts_on_concurrent_writer(tmp_path, remote):  # noqa: F811
    store = hitspark.prepare(make_events(0), f"mock://host{tmp_path}/store")
    Path(tmp_path, ".store.writer-0").touch()
    with pytest.raises(HitsparkError, match="another run is replacing"):
        prepare(make_events(1), store, append=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == [".store.writer-0", "store"]
