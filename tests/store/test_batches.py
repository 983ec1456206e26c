"""Settings inferred from the first batch persist, and time outliers do not expire rows."""

import io
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hitspark
from hitspark import InputError
from hitspark.api import prepare as prepare_module
from tests.support.processes import ROOT
from tests.support.seeds import make_seed_params
from tests.support.stores import read_store_arcs, read_store_times
from tests.support.warning_codes import get_warnings

SECONDS_PER_DAY = 86_400
START_TIME = 1_100_000_000
EVENTS = pd.DataFrame(
    {"src": range(200), "dst": range(1, 201), "t": START_TIME + SECONDS_PER_DAY * np.arange(200)}
)
RELATIVE_TIME_OPTIONS = pytest.mark.parametrize(
    "options", [{"since": "150d"}, {"half_life": "7d"}], ids=str
)


def make_rows(*times):
    """Return one edge for each of `times`, from vertices 900, 901, ... to vertex 2."""
    return pd.DataFrame({"src": 900 + np.arange(len(times)), "dst": 2, "t": times})


@RELATIVE_TIME_OPTIONS
@pytest.mark.parametrize(
    "times",
    [
        [9_999_999_999],
        [START_TIME + 200 * SECONDS_PER_DAY, 9_999_999_999],
        [8_888_888_888, 9_999_999_999],
    ],
)
def test_time_outlier_is_reported_and_rejected(tmp_path, options, times):
    store = hitspark.prepare(EVENTS, tmp_path / "store", time="t", **options)
    arcs_before, batch = read_store_arcs(store), make_rows(*times)
    message = rf"latest.* is \({899 + len(times)}, 2\), at 2286-11-20.*allow_gap=True"
    with pytest.raises(InputError, match=message):
        hitspark.prepare(batch, store, append=True)
    with pytest.raises(InputError, match=message):
        hitspark.prepare(pd.concat([EVENTS, batch]), store, overwrite=True, time="t", **options)
    assert read_store_arcs(store) == arcs_before
    hitspark.prepare(batch, store, append=True, allow_gap=True)
    assert read_store_arcs(store)[899 + len(times), 2] == 1
    assert "allow_gap" not in (tmp_path / "store/manifest.json").read_text()


def test_time_outlier_is_detected_when_row_groups_are_skipped(tmp_path):
    table = pa.table(pd.concat([EVENTS, make_rows(9_999_999_999)], ignore_index=True))
    pq.write_table(table, tmp_path / "log.parquet", row_group_size=50)
    with pytest.raises(InputError, match="1 row far beyond the rest"):
        hitspark.load_graph(tmp_path / "log.parquet", time="t", since="150d")


@RELATIVE_TIME_OPTIONS
def test_resumed_log_and_explicit_until_have_no_outliers(tmp_path, options):
    resumed = pd.concat(
        [EVENTS, EVENTS.assign(src=EVENTS.src + 900, t=EVENTS.t + 800 * SECONDS_PER_DAY)]
    )
    assert (1099, 200) in read_store_arcs(
        hitspark.prepare(resumed, tmp_path / "store", time="t", **options)
    )
    rows = pd.concat([EVENTS, make_rows(9_999_999_999)])
    graph = hitspark.load_graph(rows, time="t", until=START_TIME + 200 * SECONDS_PER_DAY, **options)
    assert graph.info().arcs[0] >= 150


def test_decay_floor_logs_warning(caplog):
    hitspark.load_graph(EVENTS, time="t", half_life="7d", until="2006-01-01")
    assert not get_warnings(caplog, "decay-floor")
    hitspark.load_graph(EVENTS, time="t", half_life="7d", until="2020-01-01")
    assert "200 of the 200 arcs are about a hundred half-lives or more" in caplog.text


def append_batches(tmp_path, *batches, **options):
    """Append each CSV text in `batches` to `tmp_path / "store"`, and return that path."""
    for index, text in enumerate(batches):
        (file := tmp_path / f"{index}.csv").write_text(text)
        hitspark.prepare(file, tmp_path / "store", append=True, **options)
    return tmp_path / "store"


@pytest.mark.parametrize("first_batch", ["250.0,401.9\n401.9,428.0\n", "401.9,428.5\n"])
def test_text_ids_stay_text_across_batches(tmp_path, first_batch):
    arcs = read_store_arcs(append_batches(tmp_path, first_batch, "250.0,428.0\n", "428.0,0.5\n"))
    assert {("250.0", "428.0"), ("428.0", "0.5")} < arcs.keys()


def test_normalized_float_ids_stay_normalized_with_warning(tmp_path, caplog):
    arcs = read_store_arcs(append_batches(tmp_path, "1.0,2.0\n", "2.0,2.5\n2.5,1.0\n"))
    assert arcs.keys() == {("1", "2"), ("2", "2.5"), ("2.5", "1")}
    assert "the store parsed ids such as 2.0 as integers" in caplog.text


def test_format_2_store_infers_append_state(tmp_path):
    shutil.copytree(ROOT / "tests/formats/store-2-names", tmp_path / "store")
    assert hitspark.load_graph(append_batches(tmp_path, "250.0,428.0\n")).info().vertices[0] == 3
    shutil.rmtree(tmp_path / "store")
    shutil.copytree(ROOT / "tests/formats/store-2-sides", tmp_path / "store")
    assert ("owner:bob", "thing:jam") in read_store_arcs(
        append_batches(tmp_path, "thing,owner\njam,bob\n")
    )


@pytest.mark.parametrize("seed", make_seed_params(10, total_count=24))
def test_differently_formatted_batches_yield_same_graph(tmp_path, seed):
    rng = np.random.default_rng(seed)
    ids = [["1", "2", "3", "4"], ["1.0", "2.5", "3.0", "4.0"], ["a", "b", "1", "2"]][seed % 3]
    endpoint_columns = [("owner", "thing"), ("left", "other")][seed % 2]
    rows = pd.DataFrame({column: rng.choice(ids, 12) for column in endpoint_columns})
    rows.loc[0] = ids[1], ids[1]
    rows["weight"] = rng.integers(1, 9, 12)
    rows["t"] = START_TIME + 600 * rng.permutation(12)
    options = {"time": "t", "half_life": 3600, "bipartite": seed % 4 < 2, "header": True}

    def format_csv(batch_rows):
        return batch_rows.to_csv(index=False)

    batches = [format_csv(rows[:4])]
    for batch_rows in (rows[4:5], rows[5:9], rows[9:]):
        batch_rows = batch_rows.assign(t=batch_rows.t * rng.choice([1, 1000, 10**6]))
        batches.append(format_csv(batch_rows[rng.permutation(batch_rows.columns)]))
    (tmp_path / "all.csv").write_text(format_csv(rows))
    expected_store = hitspark.prepare(tmp_path / "all.csv", tmp_path / "expected", **options)
    store = append_batches(tmp_path, *batches, **options)
    assert read_store_arcs(store) == pytest.approx(read_store_arcs(expected_store), rel=1e-12)
    assert read_store_times(store) == read_store_times(expected_store)


def test_concurrent_first_appends_both_take_effect(tmp_path, monkeypatch):
    original_build_store = prepare_module.build_store

    def build_after_concurrent_writer(*arguments, **options):
        monkeypatch.setattr(prepare_module, "build_store", original_build_store)
        hitspark.prepare([(1, 2)], tmp_path / "store", append=True)
        return original_build_store(*arguments, **options)

    monkeypatch.setattr(prepare_module, "build_store", build_after_concurrent_writer)
    hitspark.prepare(iter([(2, 3)]), tmp_path / "store", append=True)
    assert read_store_arcs(tmp_path / "store").keys() == {(1, 2), (2, 3)}


@pytest.mark.long
def test_reads_during_appends_never_fail(tmp_path, command):
    store = hitspark.prepare(EVENTS[["src", "dst"]], tmp_path / "store", blocks=4)

    def append_vertices():
        for vertex in range(300, 312):
            hitspark.prepare([(vertex, 0)], store, append=True)

    with ThreadPoolExecutor(1) as pool:
        future, vertex_counts = pool.submit(append_vertices), []
        while not future.done():
            exit_code, stdout, stderr = command("pagerank", store, "--top", 999, "--rtol", 0.01)
            assert exit_code == 0, stderr
            ranks = pd.read_csv(io.StringIO(stdout), sep=r"\s+").pagerank
            assert ranks.sum() == pytest.approx(1, abs=1e-3)
            vertex_counts.append(len(ranks))
    future.result()
    assert vertex_counts == sorted(vertex_counts)
    assert json.loads(command("info", store, "--json")[1])["vertices"] == 213
