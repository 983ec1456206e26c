"""`update-store` against `prepare` on the remaining rows, and `update-model`."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import hitspark
from hitspark import InputError
from hitspark.cli.main import main
from hitspark.filesystem.files import Location
from hitspark.runners.launcher import Launcher
from hitspark.store.store import open_store


def generate_log(seed=0, row_count=150):
    rng = np.random.default_rng(seed)
    log = pd.DataFrame(rng.zipf(1.3, (row_count, 2)) % 40, columns=["src", "dst"])
    return log.map("id-{:02}".format).assign(
        weight=rng.integers(5, size=row_count), time=np.arange(row_count)
    )


def assert_stores_equal(path, expected_path):
    for name in ("edges", "vertices", "zeros"):
        if (path / name).exists() or (expected_path / name).exists():
            tables = (pq.read_table(each / name).to_pandas() for each in (path, expected_path))
            pd.testing.assert_frame_equal(
                *(table.sort_values(list(table)[:2], ignore_index=True) for table in tables)
            )
    frames = (hitspark.load_graph(each).info() for each in (path, expected_path))
    pd.testing.assert_frame_equal(*frames)
    first, second = (open_store(Location.from_path(each)) for each in (path, expected_path))
    assert first.manifest.times == second.manifest.times


def read_decoded_bytes(directory):
    return b"".join(
        str(pq.read_table(file).to_pydict()).encode()
        + pq.read_metadata(file).to_dict().__repr__().encode()
        if file.suffix == ".parquet"
        else file.read_bytes()
        for file in directory.rglob("*")
        if file.is_file()
    )


@pytest.mark.parametrize(
    "options",
    [
        {"unweighted": True},
        {"undirected": True},
        {"time": "time"},
        {"time": "time", "half_life": 50, "undirected": True},
        {"bipartite": True, "undirected": True},
    ],
    ids=str,
)
def test_update_equals_prepare_of_remaining_rows(tmp_path, options):
    log = generate_log()
    options = options | {"blocks": 3, "spark": Launcher()}
    store, expected = tmp_path / "store", tmp_path / "expected"
    hitspark.prepare(log, store, **options)
    vertex, (src, dst) = log.src[2], log.iloc[-1, :2]
    is_bipartite = "bipartite" in options
    is_removed = (log.src == vertex) | ((log.dst == vertex) & (not is_bipartite))
    is_removed |= (log.src == src) & (log.dst == dst)
    if "undirected" in options and not is_bipartite:
        is_removed |= (log.src == dst) & (log.dst == src)
    vertices = [f"src:{vertex}" if is_bipartite else vertex]
    hitspark.update_store(
        store, remove_vertices=vertices, remove_edges=[(src, dst)], spark=Launcher()
    )
    hitspark.prepare(log[~is_removed], expected, **options)
    assert_stores_equal(store, expected)
    later_log = generate_log(1, 30).assign(time=200)
    for path in (store, expected):
        hitspark.prepare(later_log, path, append=True, spark=Launcher())
    assert_stores_equal(store, expected)


@pytest.mark.both_runners
def test_removed_id_is_in_no_file_and_weights_are_set(tmp_path):
    rows = [("a", "b", 1.0), ("b", "c", 1.0), ("c", "erased", 1.0), ("erased", "a", 0.0)]
    store, expected = tmp_path / "data" / "store", tmp_path / "expected"
    hitspark.prepare(rows, store, weight=3, blocks=2)
    hitspark.load_graph(store).pagerank(source="a", method="push")
    assert b"erased" in read_decoded_bytes(store.parent)
    hitspark.update_store(store, remove_vertices=["erased"], set_weights=[("a", "b", 7)])
    assert b"erased" not in read_decoded_bytes(store.parent)
    hitspark.prepare([("a", "b", 7.0), rows[1]], expected, weight=3, blocks=2, spark=Launcher())
    assert_stores_equal(store, expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "name a change"),
        ({"remove_vertices": ["a", "x"]}, "unknown vertex 'x'"),
        ({"remove_edges": [("a", "b"), ("a", "c")]}, "no edge from 'a' to 'c'"),
        ({"remove_edges": [("a", "x")]}, "no edge from 'a' to 'x'"),
        ({"set_weights": [("a", "b")]}, "needs a column named weight"),
        ({"set_weights": [("a", "b", -1)]}, "negative"),
        ({"set_weights": [("a", "b", 2)], "remove_edges": [("a", "b")]}, "two different"),
        ({"remove_vertices": ["b"]}, "would leave no edge"),
    ],
)
def test_bad_update_changes_nothing(tmp_path, changes, message):
    store = tmp_path / "store"
    hitspark.prepare([("a", "b"), ("b", "c")], store, spark=Launcher())
    content = read_decoded_bytes(store)
    with pytest.raises(InputError, match=message):
        hitspark.update_store(store, **changes, spark=Launcher())
    assert read_decoded_bytes(store) == content


def test_command_line_update_can_be_retried(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hitspark.prepare([(1, 2), (2, 3), (3, 4), (4, 1)], "store", spark=Launcher())
    (tmp_path / "ids.txt").write_text("1\n")
    (tmp_path / "edges.csv").write_text("src,dst\n2,3\n")
    (tmp_path / "weights.txt").write_text("3 4 9\n")
    assert main(["update-store", "store", "--set-weights", "weights.txt"]) == 0
    assert pq.read_table("store/edges")["weight"].to_pylist() == [1, 1, 9, 1]
    arguments = [
        "update-store",
        "store",
        "--remove-vertices",
        "ids.txt",
        "--remove-edges",
        "edges.csv",
    ]
    assert [main(arguments), main(arguments), main([*arguments, "--skip-unknown"])] == [0, 2, 0]
    assert hitspark.load_graph("store").ids.tolist() == [3, 4]


def collect_scores(model, user):
    return dict(hitspark.load_recommender(model).recommend(user, top=1000))


@pytest.mark.both_runners
def test_removed_user_and_item_are_in_no_model_file(tmp_path, monkeypatch):
    log = generate_log(row_count=400).assign(
        src=lambda log: "u" + log.src, dst=lambda log: "i" + log.dst
    )
    log = log[["src", "dst"]]
    model = tmp_path / "model"
    hitspark.fit_links(log, model, bipartite=True, undirected=True, spark=Launcher())
    item = "iid-03"
    users = sorted(set(log.src) - set(log.src[log.dst == item]))
    expected = {user: collect_scores(model, user) for user in users[1:]}
    assert any(scores.pop(item, 0) for scores in list(expected.values()))
    monkeypatch.setattr("hitspark.algorithms.recommender.model.removal._ENTRIES_PER_PART", 50)
    hitspark.update_model(model, remove_users=users[:1], remove_items=[item])
    content = read_decoded_bytes(tmp_path)
    assert [id.encode() in content for id in (users[0], item, users[1])] == [False, False, True]
    for user, scores in expected.items():
        scores.pop(item, None)
        assert collect_scores(model, user) == scores
    with pytest.raises(InputError, match="no item 'iid-03'"):
        hitspark.update_model(model, remove_items=[item])


@pytest.mark.parametrize(
    "options", [{"bipartite": True, "time": "time", "next": True}, {}], ids=str
)
def test_other_model_kinds_keep_their_scores(tmp_path, options):
    log = generate_log(row_count=600)[["src", "dst", "time"]]
    log[["src", "dst"]] = log[["src", "dst"]].map(lambda id: int(id[3:]))
    model = hitspark.fit_links(
        log, tmp_path / "model", undirected=True, **options, spark=Launcher()
    )
    item = int(log.dst.value_counts().index[-1])
    users = set(log.src) - set(log.src[log.dst == item]) - set(log.dst[log.src == item]) - {item}
    expected = {user: collect_scores(model, user) for user in users}
    hitspark.update_model(model, remove_items=[item], spark=Launcher())
    for user, scores in expected.items():
        scores.pop(item, None)
        assert collect_scores(model, user) == scores
