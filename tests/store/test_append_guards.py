"""Append guards against data loss, double counting and swapped columns."""

import logging
import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from hitspark import InputError, prepare
from tests.store.test_append import assert_stores_equal
from tests.support.processes import ROOT
from tests.support.stores import read_store_arcs, read_store_times
from tests.support.warning_codes import get_warnings

SECONDS_PER_DAY = 86_400
START_TIME = 19_700 * SECONDS_PER_DAY


def make_events(first_day, day_count=1, row_count=100, seed=0, vertex_count=1000):
    rng = np.random.default_rng([int(first_day), seed])
    src, dst = rng.integers(vertex_count, size=(2, row_count))
    times = START_TIME + (
        SECONDS_PER_DAY * rng.uniform(first_day, first_day + day_count, row_count)
    ).astype(int)
    return pd.DataFrame({"src": src, "dst": dst, "t": times})


def count_pairs(*tables):
    return Counter(pair for table in tables for pair in zip(table.src, table.dst, strict=True))


def assert_rejected(store, edges, message, **options):
    """Assert that appending `edges` fails with `message` and leaves the manifest unchanged."""
    manifest_before = (store / "manifest.json").read_bytes()
    with pytest.raises(InputError, match=message):
        prepare(edges, store, append=True, **options)
    assert (store / "manifest.json").read_bytes() == manifest_before


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.mark.parametrize("options", [{"since": "30d"}, {"half_life": "2d"}], ids=str)
@pytest.mark.parametrize(
    ("first_day", "day_count", "row_count"),
    [(395, 1, 1), (395, 1, 5000), (60, 1, 100), (52, 1, 5000), (30, 365, 1000)],
)
def test_expiring_most_rows_requires_allow_gap(store, options, first_day, day_count, row_count):
    first_batch, batch = make_events(0, 30, 600), make_events(first_day, day_count, row_count)
    prepare(first_batch, store, time="t", **options)
    assert_rejected(store, batch, rf"{next(iter(options))}=.* would .*allow_gap=True")
    prepare(batch, store, append=True, allow_gap=True)
    all_rows = pd.concat([first_batch, batch])
    assert_stores_equal(
        store, prepare(all_rows, f"{store}-all", time="t", allow_gap=True, **options)
    )


@pytest.mark.parametrize("options", [{"since": "30d"}, {"half_life": "2d"}], ids=str)
def test_first_batch_rejects_time_outliers(store, options):
    rows = pd.concat([make_events(0, 30, 3000), make_events(395)])
    with pytest.raises(InputError, match="100 rows far beyond the rest"):
        prepare(rows, store, append=True, time="t", **options)


@pytest.mark.parametrize("resolution", [1, SECONDS_PER_DAY])
@pytest.mark.parametrize(
    "options", [{"since": "1d"}, {"since": "2d"}, {"half_life": "1h"}, {"half_life": "7d"}], ids=str
)
def test_daily_appends_do_not_require_allow_gap(store, options, resolution):
    daily_batches = [
        make_events(day, row_count=row_count) for day, row_count in enumerate([300, 100, 60, 300])
    ]
    daily_batches = [rows.assign(t=rows.t // resolution * resolution) for rows in daily_batches]
    for day, rows in enumerate(daily_batches):
        prepare(rows, store, append=True, batch=str(day), time="t", **options)
    assert_stores_equal(
        store, prepare(pd.concat(daily_batches), f"{store}-all", time="t", **options)
    )


@pytest.mark.parametrize(("since", "day", "row_count"), [("1d", 2.2, 3), ("1h", 1.3, 5000)])
def test_short_window_rejects_expiring_batch(store, since, day, row_count):
    prepare(make_events(0, row_count=500), store, time="t", since=since)
    assert_rejected(store, make_events(day, 0.01, row_count), "would drop")


def test_expired_batch_is_reported_and_not_recorded(store, caplog):
    prepare(make_events(100), store, time="t", since="30d")
    manifest_before = (store / "manifest.json").read_bytes()
    for _ in range(2):
        prepare(make_events(0), store, append=True, batch="late")
    messages = get_warnings(caplog, "empty-batch")
    assert len(messages) == 2
    assert all("which starts at 2024-02" in message for message in messages)
    assert not get_warnings(caplog, "duplicate-batch")
    assert (store / "manifest.json").read_bytes() == manifest_before


def test_partly_expired_batch_is_counted_and_idempotent(store, caplog):
    caplog.set_level(logging.INFO, "hitspark")
    first_batch, late_batch, last_batch = (
        make_events(20, 10),
        make_events(15, 10),
        make_events(30, 2),
    )
    prepare(first_batch, store, time="t", since="10d")
    prepare(late_batch, store, append=True, batch="late")
    assert (
        f"left out {(late_batch.t < first_batch.t.max() - 10 * SECONDS_PER_DAY).sum()} rows"
        in caplog.text
    )
    prepare(last_batch, store, append=True)
    prepare(late_batch, store, append=True, batch="late")
    assert len(get_warnings(caplog, "duplicate-batch")) == 1
    all_rows = pd.concat([first_batch, late_batch, last_batch])
    assert_stores_equal(store, prepare(all_rows, f"{store}-all", time="t", since="10d"))


def test_batch_name_identifies_duplicates(store, tmp_path, caplog):
    (file := tmp_path / "today.csv").write_text("src,dst\n1,2\n2,3\n")
    for name in ("monday", "tuesday", "monday", "tuesday", None):
        prepare(file, store, append=True, batch=name, repeats="sum")
    assert len(get_warnings(caplog, "duplicate-batch")) == 3
    prepare([(3, 4)], store, append=True, batch="wednesday")
    assert_rejected(store, [(3, 4)], "other rows as the batch 'monday'", batch="monday")
    assert read_store_arcs(store) == {(1, 2): 2, (2, 3): 2, (3, 4): 1}


def test_same_events_under_new_batch_name_are_rejected(store):
    prepare(make_events(0), store, append=True, batch="a", time="t", repeats="sum")
    assert_rejected(store, make_events(0), "these rows with these times", batch="b")


@pytest.mark.parametrize("batch", [None, "new"])
@pytest.mark.parametrize("time", [None, "t"])
@pytest.mark.parametrize(
    "extension", ["file", "text id", "copy", "prepended", "table", "directory", "member", "subset"]
)
def test_input_containing_earlier_batch_is_rejected(store, tmp_path, extension, time, batch):
    parts = [make_events(day) for day in range(3)]
    (directory := tmp_path / "log").mkdir()
    first_batch = extended_input = directory / "a.csv"
    parts[0].to_csv(first_batch, index=False)
    if extension in ("directory", "member", "subset"):
        parts[1].to_csv(directory / "c.csv", index=False)
        first_batch = directory
    prepare(first_batch, store, repeats="sum", time=time)
    if extension in ("file", "member", "text id"):
        added_rows = parts[2].assign(src="x") if extension == "text id" else parts[2]
        added_rows.to_csv(extended_input, index=False, header=False, mode="a")
    elif extension == "copy":
        pd.concat(parts).to_parquet(extended_input := tmp_path / "copy.parquet", index=False)
    elif extension == "prepended":
        pd.concat(parts[::-1]).to_csv(extended_input, index=False)
    elif extension == "table":
        extended_input = pd.concat(parts, ignore_index=True)
    elif extension == "directory":
        parts[2].to_csv(directory / "b.csv", index=False)
        extended_input = directory
    assert_rejected(store, extended_input, "count twice", batch=batch)


@pytest.mark.parametrize(("time", "batch"), [(None, None), ("t", None), ("t", "new")])
def test_reordered_input_containing_earlier_batch_is_rejected(store, tmp_path, time, batch):
    make_events(0).to_csv(file := tmp_path / "export.csv", index=False)
    prepare(file, store, repeats="sum", time=time)
    pd.concat([make_events(0), make_events(1)]).sort_values("src").to_csv(file, index=False)
    assert_rejected(store, file, "count twice", batch=batch)


@pytest.mark.both_runners
def test_earlier_batch_prefix_is_detected_across_partitions(store, tmp_path):
    parts = [make_events(day) for day in range(5)]
    prepare(pd.concat(parts[:3], ignore_index=True), store, repeats="sum")
    (store / "history.json").unlink()
    for day, rows in enumerate(parts):
        rows.to_csv(tmp_path / f"{day}.csv", index=False)
    assert_rejected(store, tmp_path / "*.csv", "an earlier batch of 300 rows")


def test_extended_file_is_accepted_when_repeats_count_once(store, tmp_path):
    for rows in ("1,2\n2,3\n", "1,2\n2,3\n3,4\n"):
        (file := tmp_path / "log.csv").write_text(rows)
        prepare(file, store, append=True)
    assert read_store_arcs(store) == {(1, 2): 1, (2, 3): 1, (3, 4): 1}


@pytest.mark.parametrize("time", [None, "t"])
@pytest.mark.parametrize("is_named", [False, True], ids=["separate files", "one file, named"])
def test_recurring_pairs_are_not_an_overlap(store, tmp_path, is_named, time):
    daily_batches = [make_events(day, row_count=300 * 2**day, vertex_count=8) for day in range(4)]
    for day, rows in enumerate(daily_batches):
        rows.to_csv(file := tmp_path / f"{0 if is_named else day}.csv", index=False)
        batch = str(day) if is_named else None
        prepare(file, store, append=True, batch=batch, repeats="sum", time=time)
    assert read_store_arcs(store) == count_pairs(*daily_batches)


def test_batch_name_overrides_short_prefix_match(store):
    prepare([(1, 2)], store, repeats="sum")
    assert_rejected(store, [(1, 2), (2, 3)], "name the batch with batch")
    prepare([(1, 2), (2, 3)], store, append=True, batch="new")
    assert read_store_arcs(store) == {(1, 2): 2, (2, 3): 1}


def test_store_without_history_rejects_extended_input(store):
    shutil.copytree(ROOT / "tests/formats/store-2-timed", store)
    rows = pd.DataFrame({"src": list("aabc"), "dst": list("bbca"), "t": [1, 2, 3, 4]})
    assert_rejected(store, rows, "an earlier batch of 3 rows")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("product,customer\ntea,bob\n", {"src": "customer", "dst": "product"}, "src and dst"),
        ("goods,shopper\ntea,bob\n", {"src": "shopper", "dst": "goods"}, "src and dst"),
        ("item,shopper\ntea,bob\n", {"src": "shopper", "dst": "item"}, "src"),
        ("bob,tea\n", {"header": False}, "header=False"),
        ("Item,User\ntea,bob\n", {}, None),
    ],
)
def test_renamed_columns_require_options(store, tmp_path, text, options, message):
    (file := tmp_path / "rows.csv").write_text("user,item\nann,tea\n")
    prepare(file, store, bipartite=True)
    file.write_text(text)
    if message:
        assert_rejected(store, file, message)
    prepare(file, store, append=True, **options)
    assert read_store_arcs(store).keys() == {("user:ann", "item:tea"), ("user:bob", "item:tea")}


def test_renamed_directional_columns_need_no_options(store):
    prepare(pd.DataFrame({"src": [1], "dst": [2]}), store)
    prepare(pd.DataFrame({"target": [4], "source": [3]}), store, append=True)
    assert read_store_arcs(store).keys() == {(1, 2), (3, 4)}


def test_renamed_weight_column_requires_option(store):
    prepare(pd.DataFrame({"src": [1], "dst": [2], "stars": [5]}), store, weight=3)
    batch = pd.DataFrame({"src": [1], "dst": [3], "price": [99], "rating": [4]})
    assert_rejected(store, batch, "'stars' as weight.*'price'")
    prepare(batch, store, append=True, weight="rating")
    assert read_store_arcs(store) == {(1, 2): 5, (1, 3): 4}


def test_files_in_one_batch_may_differ_in_column_order(store, tmp_path):
    texts = ["owner,thing\nann,tea\n", "owner,thing\nbob,tea\n", "thing,owner\njam,cat\n"]
    files = [tmp_path / f"{index}.csv" for index in range(3)]
    for file, text in zip(files, texts, strict=True):
        file.write_text(text)
    prepare(files[0], store, header=True)
    prepare(files[1:], store, append=True)
    assert read_store_arcs(store).keys() == {("ann", "tea"), ("bob", "tea"), ("cat", "jam")}


@pytest.mark.parametrize("row_count", [4, 100], ids=["full rewrite", "incremental merge"])
@pytest.mark.parametrize(
    "options", [{}, {"repeats": "once"}, {"half_life": "9d"}, {"since": "2020-01-01"}], ids=str
)
def test_zero_weight_batch_equals_single_prepare(store, options, row_count):
    first_batch = make_events(0, row_count=row_count).assign(weight=2.0)
    zero_weight_rows = pd.concat([first_batch[:1], make_events(1, row_count=1)]).assign(
        weight=0.0, t=START_TIME + SECONDS_PER_DAY
    )
    prepare(first_batch, store, time="t", **options)
    prepare(zero_weight_rows, store, append=True)
    expected = prepare(
        pd.concat([first_batch, zero_weight_rows]), f"{store}-all", time="t", **options
    )
    assert_stores_equal(store, expected)
    assert read_store_times(store) == read_store_times(expected)
    assert read_store_arcs(store).keys() == count_pairs(first_batch).keys()
    pd.testing.assert_frame_equal(*(pd.read_parquet(f"{path}/zeros") for path in (store, expected)))
