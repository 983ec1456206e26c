"""`hitting-to`, and `hitting-from` by "auto", "approx" and "order1", against dense algebra."""

import networkx as nx
import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse

import hitspark
from hitspark import InputError, load_graph
from hitspark.algorithms.hitting import bounded
from tests.support.reference import (
    EDGE_CASE_GRAPHS,
    HUGE_IDS,
    TEXT_IDS,
    UNDIRECTED,
    ReferenceGraph,
    assert_times,
    compute_all_times,
    compute_discounted_times_to,
    compute_times_to,
    estimate_times_from,
    make_graph_from_edges,
    make_random_graph,
    to_named_rows,
)
from tests.support.seeds import make_seed_params

PLANS = pytest.mark.parametrize("plan", ["broadcast", "partitioned"])


def compute_expected_from(graph, sources, horizon, order=0):
    """Return Lang and Henderson's estimates by (source id, target id)."""
    identity = np.eye(len(graph.ids))
    return {
        (graph.ids[i], graph.ids[j]): time
        for i in sources
        for j, time in enumerate(estimate_times_from(graph.transition, identity[i], horizon, order))
        if j != i
    }


def compute_expected_to(graph, targets, compute_times):
    """Return the times of `compute_times([target])` by (source id, target id)."""
    return {
        (graph.ids[i], graph.ids[j]): time
        for j in targets
        for i, time in enumerate(compute_times([j]))
        if i != j
    }


@PLANS
@pytest.mark.parametrize("blocks", [1, 2, 7])
@pytest.mark.parametrize("graph", EDGE_CASE_GRAPHS, ids=["huge ids", "text ids", "undirected"])
def test_all_pairs_match_dense_reference(stored, graph, blocks, plan):
    store = stored(graph, blocks)
    vertices = range(len(graph.ids))
    for order, method in enumerate(["approx", "order1"]):
        times = load_graph(store).hitting_from(
            sources=graph.ids, horizon=5, method=method, plan=plan
        )
        assert_times(times, compute_expected_from(graph, vertices, 5, order), 5)
    times = load_graph(store).hitting_to(targets=graph.ids, horizon=5, plan=plan)
    assert_times(
        times,
        compute_expected_to(graph, vertices, lambda j: compute_times_to(graph.transition, j, 5)),
        5,
    )


@PLANS
@pytest.mark.parametrize("discount", [0.3, 0.6])
def test_discounted_times_solve_linear_system(stored, plan, discount):
    graph = HUGE_IDS
    targets = [1, 6, 23]
    ids = [graph.ids[j] for j in targets]
    times = load_graph(stored(graph)).hitting_to(targets=ids, discount=discount, plan=plan)
    expected = compute_expected_to(
        graph, targets, lambda j: compute_discounted_times_to(graph.transition, j, discount)
    )
    assert_times(times, expected, 1 / (1 - discount))


def test_discount_near_one_keeps_precision(stored):
    times = load_graph(stored(UNDIRECTED)).hitting_to(target=4, discount=0.999)
    expected = compute_expected_to(
        UNDIRECTED, [4], lambda j: compute_discounted_times_to(UNDIRECTED.transition, j, 0.999)
    )
    assert_times(times, expected, 1 / (1 - 0.999))


@PLANS
@pytest.mark.parametrize("weights", [None, [3.0, 1.0, 4.0]])
def test_approx_uses_source_set_as_start_distribution(stored, plan, weights):
    graph = TEXT_IDS
    members = [0, 4, 17]
    start = np.zeros(len(graph.ids))
    start[members] = weights or 1
    ids = [graph.ids[i] for i in members]
    sources = dict(zip(ids, weights, strict=True)) if weights else ids
    times = load_graph(stored(graph)).hitting_from(
        sources=sources, as_set=True, method="approx", plan=plan
    )
    expected = estimate_times_from(graph.transition, start / start.sum(), 10)
    non_members = [j for j in range(len(expected)) if j not in members]
    assert_times(times, {(None, graph.ids[j]): expected[j] for j in non_members}, 10)


@PLANS
def test_target_set_absorbs_at_any_member(stored, plan):
    graph = HUGE_IDS
    members = [2, 3, 22]
    ids = [graph.ids[j] for j in members]
    times = load_graph(stored(graph)).hitting_to(targets=ids, as_set=True, plan=plan)
    expected = compute_times_to(graph.transition, members, 10)
    non_members = [i for i in range(len(expected)) if i not in members]
    assert_times(times, {(graph.ids[i], None): expected[i] for i in non_members}, 10)


def test_partitioned_approx_supports_long_horizon(stored):
    times = load_graph(stored(UNDIRECTED)).hitting_from(
        source=1, horizon=500, method="approx", plan="partitioned"
    )
    assert_times(times, compute_expected_from(UNDIRECTED, [1], 500), 500)


@PLANS
def test_directed_path_matches_closed_form(stored, plan):
    store = stored(make_graph_from_edges("path", [(i, i + 1) for i in range(6)]))
    forward = to_named_rows(load_graph(store).hitting_from(source=1, horizon=4, plan=plan))
    assert forward == [(1, 2, 1.0), (1, 3, 2.0), (1, 4, 3.0)]
    backward = to_named_rows(load_graph(store).hitting_to(target=2, plan=plan))
    assert backward == [(1, 2, 1.0), (0, 2, 2.0)]


@PLANS
def test_result_is_empty_for_dangling_source_or_horizon_1(stored, plan):
    store = stored(make_graph_from_edges("path", [(i, i + 1) for i in range(6)]))
    empty_result = load_graph(store).hitting_from(source=6, plan=plan)
    assert to_named_rows(empty_result) == []
    assert dict(empty_result.dtypes) == {
        "source": "int64",
        "target": "int64",
        "hitting_time": "float64",
    }
    assert to_named_rows(load_graph(store).hitting_to(target=3, horizon=1, plan=plan)) == []


@PLANS
def test_ties_are_ordered_by_id(stored, plan):
    clique = make_graph_from_edges("clique", list(nx.complete_graph(12).edges), undirected=True)
    rows = to_named_rows(load_graph(stored(clique, 3)).hitting_to(targets=[1, 9], top=3, plan=plan))
    assert [row[:2] for row in rows] == [(0, 1), (2, 1), (3, 1), (0, 9), (1, 9), (2, 9)]
    assert [row[2] for row in rows] == pytest.approx([11 * (1 - (10 / 11) ** 10)] * 6)


@PLANS
@pytest.mark.parametrize("method", ["auto", "approx"])
def test_top_keeps_closest_targets_per_source(stored, plan, method):
    options = {"sources": TEXT_IDS.ids, "plan": plan, "horizon": 4, "method": method}
    all_rows = to_named_rows(load_graph(stored(TEXT_IDS, 7)).hitting_from(**options))
    assert all_rows == sorted(all_rows, key=lambda row: (row.source, row.hitting_time, row.target))
    expected = []
    for source in TEXT_IDS.ids:
        expected += [row for row in all_rows if row.source == source][:3]
    assert to_named_rows(load_graph(stored(TEXT_IDS, 7)).hitting_from(top=3, **options)) == expected


def test_order1_reduces_error_with_heavy_self_loops():
    has_arc = np.random.default_rng(0).random((200, 200)) < 0.1
    graph = ReferenceGraph("lazy", list(range(200)), has_arc + 20.0 * np.eye(200))
    expected = {j: compute_times_to(graph.transition, [j], 10)[0] for j in range(1, 200)}

    def compute_mean_error(method):
        rows = to_named_rows(load_graph(graph.to_table()).hitting_from(source=0, method=method))
        return np.mean([abs(row.hitting_time - expected[row.target]) for row in rows])

    assert compute_mean_error("order1") < compute_mean_error("approx") / 10


@pytest.mark.parametrize("seed", range(6))
def test_hitting_to_matches_reference_on_random_graphs(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(8, 60))
    horizon = int(rng.integers(2, 9))
    graph = make_random_graph(
        seed, size, weighted=seed % 2 == 0, symmetric=seed % 3 == 0, density=0.08
    )
    loaded_graph = load_graph(graph.to_table(), blocks=seed % 4 + 1)
    times = loaded_graph.hitting_to(target=4, horizon=horizon, plan="partitioned")
    expected = compute_expected_to(
        graph, [4], lambda j: compute_times_to(graph.transition, j, horizon)
    )
    assert_times(times, expected, horizon)


@PLANS
def test_hitting_to_matches_reference_across_tiles(tmp_path, plan):
    size = 150_000
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.csr_array(scipy.sparse.random(size, size, 4 / size, random_state=rng))
    out_weight = matrix.sum(axis=1)
    transition = scipy.sparse.diags(1 / np.where(out_weight > 0, out_weight, 1)) @ matrix
    store = hitspark.prepare(matrix, tmp_path / "store", blocks=2)
    targets = np.arange(0, size, 7)
    closeness = np.zeros(size)
    for step in range(1, 5):
        closeness[targets] = step
        closeness = transition @ closeness
    closeness[targets] = 0
    actual = pa.table(
        load_graph(store).hitting_to(targets=targets, as_set=True, horizon=5, plan=plan)
    )
    assert sorted(actual["source"].to_pylist()) == np.flatnonzero(closeness).tolist()
    assert np.abs(actual["hitting_time"] - (5 - closeness[actual["source"]])).max() < 1e-9


def assert_within_rtol(rows, expected, horizon, rtol, top):
    """Check one query's `rows` against `expected`, the true time of each eligible target."""
    actual = dict(zip(rows.target, rows.hitting_time, strict=True))
    assert len(actual) == len(rows) <= (top or len(expected))
    assert rows.hitting_time.is_monotonic_increasing
    for target, time in actual.items():
        assert expected[target] / (1 + rtol) - 1e-9 <= time <= expected[target] + 1e-9
    cutoff = max(actual.values()) if len(rows) == top else horizon
    omitted_times = [time for target, time in expected.items() if target not in actual]
    assert min(omitted_times, default=horizon) >= cutoff - 1e-9


@pytest.fixture
def no_exact_limit(monkeypatch):
    """Make "auto" treat every graph as large."""
    monkeypatch.setattr(bounded, "MAX_EXACT_VERTICES", 0)


@PLANS
@pytest.mark.parametrize("graph", EDGE_CASE_GRAPHS, ids=["huge ids", "text ids", "undirected"])
def test_auto_is_exact_on_small_graphs(stored, graph, plan):
    actual = load_graph(stored(graph, 3)).hitting_from(sources=graph.ids, rtol=0.5, plan=plan)
    expected = compute_expected_to(
        graph, range(len(graph.ids)), lambda j: compute_times_to(graph.transition, j, 10)
    )
    assert_times(actual, expected, 10)


@PLANS
def test_auto_matches_closed_form_on_two_state_chain(plan):
    chain = ReferenceGraph("two states", [0, 1], np.array([[0.99, 0.01], [0.01, 0.99]]))
    actual = load_graph(chain.to_table()).hitting_from(source=0, horizon=1000, plan=plan)
    assert_times(actual, {(0, 1): 100 * (1 - 0.99**1000)}, 1000)


@PLANS
@pytest.mark.parametrize("seed", make_seed_params(10, total_count=24))
def test_auto_meets_rtol_on_random_graphs(no_exact_limit, monkeypatch, plan, seed):
    monkeypatch.setattr(bounded, "_MAX_TARGETS_PER_PASS", 8)
    monkeypatch.setattr(bounded, "choose_batch_width", lambda _: 8)
    rng = np.random.default_rng(seed)
    size = int(rng.integers(20, 120))
    horizon = [1, 2, 3, 5, 10, 10, 20, 40][seed % 8]
    rtol = float(rng.choice([0.2, 0.01, 0.01, 1e-6]))
    top = [None, 1, 5][seed % 3]
    among = rng.choice(size, size // 2, replace=False).tolist() if rng.random() < 0.4 else None
    graph = make_random_graph(
        seed, size, weighted=rng.random() < 0.6, symmetric=rng.random() < 0.5, density=4 / size
    )
    source_sets = {}
    for index in range(10):
        members = rng.choice(size, 1 + index % 3, replace=False).tolist()
        source_sets[f"set{index}"] = {member: rng.uniform(0.1, 3) for member in members}

    actual = load_graph(graph.to_table(), blocks=2).hitting_from(
        source_sets=source_sets, horizon=horizon, rtol=rtol, top=top, among=among, plan=plan
    )

    times = compute_all_times(graph.transition, horizon)
    for name, weights in source_sets.items():
        set_times = np.average(times[list(weights)], axis=0, weights=list(weights.values()))
        expected = {j: set_times[j] for j in among or range(size) if j not in weights}
        assert_within_rtol(actual[actual.source == name], expected, horizon, rtol, top)


@PLANS
@pytest.mark.parametrize(("horizon", "top"), [(10, None), (10, 10), (25, 10)])
def test_auto_meets_default_rtol_above_exact_limit(plan, horizon, top):
    size = bounded.MAX_EXACT_VERTICES + 1
    adjacency = nx.to_scipy_sparse_array(nx.powerlaw_cluster_graph(size, 2, 0.6, seed=0))
    transition = scipy.sparse.diags_array(1 / adjacency.sum(axis=1)) @ adjacency
    times = compute_all_times(transition, horizon)
    sources = [0, 40, 500, size - 1]
    actual = load_graph(adjacency, blocks=2).hitting_from(
        sources=sources, horizon=horizon, top=top, plan=plan
    )
    for source in sources:
        expected = {j: times[source, j] for j in range(size) if j != source}
        assert_within_rtol(actual[actual.source == source], expected, horizon, 0.01, top)


@pytest.mark.parametrize(
    ("plan", "horizon"), [("broadcast", 10), ("broadcast", 30), ("partitioned", 10)]
)
def test_auto_is_independent_of_batching_and_top(no_exact_limit, plan, horizon):
    graph = load_graph(make_random_graph(0, 150, density=0.04).to_table(), blocks=2)
    options = {"horizon": horizon, "rtol": 0.02, "plan": plan}
    batch = graph.hitting_from(sources=range(20), **options)
    for source in (0, 7, 19):
        expected = batch[batch.source == source].head(12)
        actual = graph.hitting_from(source=source, top=12, **options)
        assert actual.target.tolist() == expected.target.tolist()
        assert actual.hitting_time.tolist() == pytest.approx(expected.hitting_time.tolist(), 1e-11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "approx", "rtol": 0.01}, "^rtol does not apply to method='approx'"),
        ({"method": "sample", "rtol": 0.01}, "^rtol does not apply to method='sample'"),
        ({"walks": 10}, "^walks does not apply to method='auto'"),
        ({"rtol": 0}, "^rtol must be"),
        ({"rtol": 1}, "^rtol must be"),
    ],
)
def test_hitting_from_rejects_invalid_options(stored, options, message):
    with pytest.raises(InputError, match=message):
        load_graph(stored(UNDIRECTED)).hitting_from(source=0, **options)
