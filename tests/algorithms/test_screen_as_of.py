"""Rows and seeds after a cutoff affect neither `screen --as-of` nor the backtest's snapshots."""

import numpy as np
import pandas as pd
import pytest

import hitspark
from benchmarks.harness import collect_run_metadata
from hitspark import InputError, load_graph
from tests.algorithms.test_temporal_screening import (
    PLANS,
    generate_fraud_cascade,
    run_dated_screen,
)

CUTOFF = 800


def generate_log():
    """Return (log, bans). Pairs repeat before CUTOFF and after it, but never across it."""
    log, bans = generate_fraud_cascade(1200, 100)
    log.loc[log.t >= CUTOFF, "dst"] += 100
    return log.assign(amount=1.0 + log.t % 5), bans


def append_rows(log, src, dst, times):
    return pd.concat([log, pd.DataFrame({"src": src, "dst": dst, "t": times, "amount": 1.0})])


def run_screen_as_of(graph, bans, cutoff=CUTOFF):
    table = graph.screen(seeds=bans, seed_time="since", as_of=cutoff, horizon=3)
    return table.drop(columns="as_of")


def run_screen_until(log, bans, **read_options):
    return run_dated_screen(log, bans, until=CUTOFF, horizon=3, skip_unknown=True, **read_options)


@pytest.mark.parametrize(
    "read_options",
    [{}, {"undirected": True}, {"weight": "amount"}, {"repeats": "sum"}, {"half_life": 300}],
    ids=str,
)
def test_as_of_on_store_equals_until_on_log(tmp_path, read_options):
    log, bans = generate_log()
    read_options = read_options | {"time": "t"}
    expected = run_screen_until(log, bans, **read_options)
    logs = {
        "original": log,
        "deleted": log[log.t < CUTOFF],
        "extended": append_rows(log, 3, range(500, 520), 3000),
    }
    for name, rows in logs.items():
        store = hitspark.prepare(rows, tmp_path / name, **read_options)
        pd.testing.assert_frame_equal(run_screen_as_of(load_graph(store), bans), expected, obj=name)


def test_as_of_rejects_arc_that_spans_cutoff(command, tmp_path):
    """The store lacks the arc's last time before the cutoff."""
    log, bans = generate_log()
    log = append_rows(log, log.src[0], log.dst[0], [CUTOFF - 1, CUTOFF])
    with pytest.raises(InputError, match="as_of"):
        run_screen_as_of(load_graph(log, time="t"), bans)
    bans.to_csv(tmp_path / "bans.csv", index=False)
    store = hitspark.prepare(log, tmp_path / "store", time="t")
    flags = "--seeds", tmp_path / "bans.csv", "--seed-time", "since", "--as-of", CUTOFF
    exit_code, stdout, stderr = command("screen", store, *flags)
    assert (exit_code, stdout, "--as-of" in stderr) == (2, "", True)
    actual = run_dated_screen(log, bans, time="t", as_of=CUTOFF, horizon=3).drop(columns="as_of")
    pd.testing.assert_frame_equal(actual, run_screen_until(log, bans, time="t"))


@pytest.mark.parametrize("case", ["half-life", "window", "text id", "zero weight"])
def test_as_of_is_exact_on_log_and_rejects_store_altered_by_later_rows(tmp_path, case):
    log, bans = generate_log()
    read_options = {"time": "t"}
    match case:
        case "half-life":  # weights decay up to the last row, and the oldest reach the floor
            read_options["half_life"] = 10
        case "window":  # counts back from the last row
            log["t"] += 10**9
            bans["since"] += 10**9
            read_options["since"] = "600s"
        case "text id":  # turns every id into text
            log = append_rows(log, ["x"], 1, 1100).astype({"src": str, "dst": str})
        case "zero weight":  # adds a vertex that has no arc, and so no time
            log.loc[[10, 1100], ["dst", "amount"]] = [[700, 0], [701, 0]]
            read_options["weight"] = "amount"
    cutoff = log.t.min() + CUTOFF
    log.to_csv(path := tmp_path / "log.csv", index=False)
    expected = run_dated_screen(
        path, bans, until=cutoff, horizon=3, skip_unknown=True, **read_options
    )
    actual = run_dated_screen(path, bans, as_of=cutoff, horizon=3, **read_options).drop(
        columns="as_of"
    )
    pd.testing.assert_frame_equal(actual, expected)
    for graph in (
        load_graph(hitspark.prepare(path, tmp_path / "store", **read_options)),
        load_graph(path, **read_options),
    ):
        with pytest.raises(InputError, match="as_of"):
            run_screen_as_of(graph, bans, cutoff)


def test_loaded_graph_excludes_seeds_at_or_after_until():
    log, bans = generate_log()
    expected = run_screen_until(log, bans, time="t")
    graph = load_graph(log, time="t", until=CUTOFF)
    options = {"seeds": bans, "seed_time": "since", "horizon": 3, "skip_unknown": True}
    pd.testing.assert_frame_equal(graph.screen(**options), expected)


def test_as_of_after_store_until_excludes_intermediate_seeds(tmp_path):
    log, bans = generate_log()
    store = hitspark.prepare(log, tmp_path / "store", time="t", until=CUTOFF)
    expected = run_screen_until(log, bans, time="t")
    pd.testing.assert_frame_equal(run_screen_as_of(load_graph(store), bans, CUTOFF + 300), expected)


@PLANS
def test_backtest_ignores_arcs_that_recur_after_cutoffs(plan):
    """In the second log, arcs between accounts that are never banned recur at the last time."""
    log, bans = generate_fraud_cascade(3000, 100)
    bans = bans.iloc[::2]
    recurring = log[~np.isin(log[["src", "dst"]], bans.account).any(axis=1)]
    backtests = []
    for rows in (log, pd.concat([log, recurring.assign(t=log.t.max())])):
        with collect_run_metadata() as metadata:
            run_dated_screen(rows, bans, time="t", horizon=2, blocks=2, plan=plan)
        backtests.append(metadata["backtest"])
    assert backtests[0]["cuts"] >= 3
    assert backtests[0] == backtests[1]
