"""`moments` on edges whose duplicate rows would change the transition probabilities."""

import pandas as pd
import pytest

import hitspark
from hitspark import InputError, load_graph

FUNNEL_EDGES = [("pdp", "exit")] * 9 + [("pdp", "purchase")]
PATH_EDGES = [("a", "b"), ("b", "c")]
REVERSED_PATH_EDGES = [("b", "a"), ("c", "b")]


def make_edges(rows):
    return pd.DataFrame(rows, columns=["src", "dst"])


def get_hit_probability(graph):
    return graph.moments(seed="purchase").set_index("vertex").hit_probability["pdp"]


def test_moments_command_requires_repeats(command, tmp_path):
    make_edges(FUNNEL_EDGES).to_csv(tmp_path / "funnel.csv", index=False)
    arguments = "moments", tmp_path / "funnel.csv", "--seed", "purchase", "--top", 1
    exit_code, _, stderr = command(*arguments)
    assert exit_code == 2
    assert "--repeats sum" in stderr
    assert "--repeats once" in stderr
    for repeats, expected in (("sum", 0.1), ("once", 0.5)):
        exit_code, stdout, _ = command(*arguments, "--repeats", repeats)
        assert (exit_code, float(stdout.split()[-1].split(",")[-1])) == (0, expected)


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize(
    ("rows", "undirected"),
    [
        ([*PATH_EDGES, ("b", "a"), ("b", "a")], False),
        ([*PATH_EDGES, ("a", "b")], True),
        ([*PATH_EDGES, ("b", "c")], True),
        ([*PATH_EDGES, ("b", "b"), ("b", "b")], True),
    ],
)
def test_duplicates_that_change_a_probability_are_rejected(rows, undirected, blocks):
    graph = load_graph(make_edges(rows), undirected=undirected, blocks=blocks)
    with pytest.raises(InputError, match="repeats='sum'"):
        graph.moments(seed="a")


@pytest.mark.parametrize(
    ("rows", "undirected", "expected"),
    [
        (PATH_EDGES + REVERSED_PATH_EDGES, True, [3, 4]),
        ([*PATH_EDGES, ("b", "a")], True, [3, 4]),
        ([*PATH_EDGES, *REVERSED_PATH_EDGES, ("c", "c")], True, [4, 6]),
        (PATH_EDGES * 2, True, [3, 4]),
        ([*PATH_EDGES, *REVERSED_PATH_EDGES, ("c", "b")], False, [3, 4]),
    ],
)
def test_both_directions_and_uniform_duplicates_are_accepted(rows, undirected, expected):
    moments = load_graph(make_edges(rows), undirected=undirected).moments(seed="a")
    assert moments["mean"].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("first_batch_size", [1, 9, 10])
def test_store_records_duplicates_within_and_across_batches(tmp_path, first_batch_size):
    rows = make_edges(FUNNEL_EDGES)
    for name, options in (("default", {}), ("sum", {"repeats": "sum"})):
        for batch in filter(len, (rows[:first_batch_size], rows[first_batch_size:])):
            hitspark.prepare(
                batch, tmp_path / name, append=True, batch=str(batch.index[0]), **options
            )
    with pytest.raises(InputError, match="repeats='sum'"):
        get_hit_probability(load_graph(tmp_path / "default"))
    assert get_hit_probability(load_graph(tmp_path / "sum")) == pytest.approx(0.1)
