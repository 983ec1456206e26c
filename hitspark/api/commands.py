"""The command registry. After a change, `make commands` regenerates functions.py and jobs/."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple


class Command(NamedTuple):
    """A subcommand. Its Python function is `hitspark.api.<name>.<name>`."""

    subcommand: str
    summary: str
    input_keywords: str  # space-separated keywords that may name a file or a table
    # "out" for a table, "summary" for one printed row, or else the keyword of an output directory.
    output_kind: str = "out"
    is_random: bool = True  # whether it takes `random_seed`
    has_row_per_vertex: bool = False  # whether it returns every vertex unless `top` is given
    partition_columns: str = ""  # space-separated result columns that may partition a Delta table

    @property
    def name(self) -> str:
        """The name of the Python function and of its module."""
        return self.subcommand.replace("-", "_")

    @property
    def has_directory_output(self) -> bool:
        """Whether the command writes a store or a model, and returns its path."""
        return self.output_kind not in ("out", "summary")

    def load_function(self) -> Callable[..., Any]:
        """Import and return the command's unwrapped function."""
        return getattr(import_module(f"hitspark.api.{self.name}"), self.name)


_COMMAND_LIST = [
    Command(
        "prepare",
        "Convert edges to a store, which other commands open without parsing.",
        "edges",
        output_kind="store",
        is_random=False,
    ),
    Command(
        "update-store",
        "Remove vertices and edges from a store, or replace weights.",
        "remove_vertices remove_edges set_weights",
        output_kind="store",
        is_random=False,
    ),
    Command(
        "info",
        "Count a graph's vertices and arcs.",
        "graph",
        output_kind="summary",
        is_random=False,
    ),
    Command(
        "hitting-from",
        "Estimate truncated hitting times from a source to each vertex.",
        "graph sources source_sets among",
        has_row_per_vertex=True,
        partition_columns="source target",
    ),
    Command(
        "hitting-to",
        "Compute truncated hitting times from each vertex to a target.",
        "graph targets target_sets among avoid",
        has_row_per_vertex=True,
        partition_columns="source target",
    ),
    Command(
        "neighbors",
        "Find the top-k nearest neighbors of each query by hitting or commute time.",
        "graph queries among",
        partition_columns="query rank neighbor",
    ),
    Command(
        "pagerank",
        "Compute global or personalized PageRank (random walk with restart).",
        "graph sources source_sets personalization among",
        has_row_per_vertex=True,
        partition_columns="source target",
    ),
    Command(
        "moments",
        "Compute the mean and variance of the first-passage time to a seed set.",
        "graph seeds among avoid",
        has_row_per_vertex=True,
        partition_columns="vertex",
    ),
    Command(
        "compute-absorption",
        "Compute the probability of reaching each outcome first, and the mean time to it.",
        "graph target_sets targets among",
        is_random=False,
        has_row_per_vertex=True,
        partition_columns="vertex target",
    ),
    Command(
        "count-visits",
        "Compute the expected visits to each vertex before a walk ends.",
        "graph sources targets among",
        is_random=False,
        has_row_per_vertex=True,
        partition_columns="vertex",
    ),
    Command(
        "compute-attribution",
        "Compute each vertex's removal effect on a conversion.",
        "graph sources targets among",
        is_random=False,
        has_row_per_vertex=True,
        partition_columns="vertex",
    ),
    Command(
        "compute-stationary",
        "Compute the stationary distribution of each closed class.",
        "graph among",
        is_random=False,
        has_row_per_vertex=True,
        partition_columns="vertex component",
    ),
    Command(
        "compute-passage-distribution",
        "Compute the distribution of the first-passage time to a target.",
        "graph sources targets",
        is_random=False,
        partition_columns="step",
    ),
    Command(
        "expand",
        "Expand a seed set to its community (local community detection).",
        "graph seeds seed_sets among",
        has_row_per_vertex=True,
        partition_columns="set vertex member",
    ),
    Command(
        "screen",
        "Score every vertex by its similarity to known seeds, with a backtest.",
        "graph seeds trusted among avoid",
        has_row_per_vertex=True,
        partition_columns="vertex rank is_seed is_trusted degree",
    ),
    Command(
        "explain",
        "List the most probable paths from a vertex to a seed set.",
        "graph queries seeds avoid",
        partition_columns="query rank seed",
    ),
    Command(
        "walks",
        "Sample a corpus of random walks for DeepWalk or node2vec.",
        "graph sources",
        partition_columns="start walk",
    ),
    Command(
        "embed",
        "Build an embedding that estimates the distance of any pair in constant time.",
        "graph",
        output_kind="model",
    ),
    Command(
        "distance",
        "Estimate the distance of each vertex pair from an embedding.",
        "pairs",
        is_random=False,
        partition_columns="source target",
    ),
    Command(
        "label",
        "Classify every vertex by label propagation from a few labeled ones.",
        "graph labels among",
        has_row_per_vertex=True,
        partition_columns="vertex label",
    ),
    Command(
        "evaluate-links",
        "Compare link prediction measures on held-out edges.",
        "graph test queries attributes",
        partition_columns="measure",
    ),
    Command(
        "predict-links",
        "Predict the top-k new links of each query.",
        "graph queries among",
        partition_columns="query rank neighbor",
    ),
    Command(
        "score-pairs",
        "Score vertex pairs for link prediction, with a column for each measure.",
        "graph pairs",
        partition_columns="source target",
    ),
    Command(
        "fit-links",
        "Fit a collaborative filtering recommender, and save it.",
        "graph attributes",
        output_kind="model",
    ),
    Command(
        "update-model",
        "Remove users or items from a recommender.",
        "remove_users remove_items",
        output_kind="model",
        is_random=False,
    ),
    Command(
        "recommend",
        "Recommend the top-k items for users or baskets.",
        "queries baskets among exclude",
        is_random=False,
        partition_columns="query rank neighbor",
    ),
    Command(
        "similar",
        "List the top-k most similar items of each item.",
        "queries among",
        is_random=False,
        partition_columns="query rank neighbor",
    ),
]
COMMANDS = {command.subcommand: command for command in _COMMAND_LIST}
