"""`hitspark compile`, which fills the JIT cache by running a warm-up call of each method."""

import logging
import tempfile
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import hitspark
from hitspark.algorithms.embedding.refinement import MAX_SOLVED_COMPONENT_SIZE
from hitspark.algorithms.hitting.bounded import MAX_EXACT_VERTICES
from hitspark.api.recommend import recommend
from hitspark.api.score_pairs import score_pairs
from hitspark.errors import HitsparkError
from hitspark.kernels.jit import get_cache_directory
from hitspark.logs import log
from hitspark.runners.launcher import Launcher
from hitspark.runners.progress import track_progress
from hitspark.runners.protocol import ProgressCounter, Runner, run_tasks
from hitspark.runners.reports import collect_reports

_VERTICES = list(range(0, 60, 5))
_WARM_UP_CALLS: list[tuple[str, dict[str, Any]]] = [
    *(
        ("hitting_from", {"source": _VERTICES, "method": method})
        for method in ("order1", "corrected", "sample")
    ),
    *(
        ("neighbors", {"all": True, "method": method, "top": 2})
        for method in ("exact", "granch", "pruned", "push")
    ),
    ("pagerank", {"source": _VERTICES, "method": "push", "top": 2}),
    ("pagerank", {"source": _VERTICES, "rtol": 1e-3}),
    ("pagerank", {"source": range(100), "as_set": True, "method": "push", "top": 2}),
    ("hitting_to", {"target": _VERTICES, "method": "push", "top": 2}),
    ("neighbors", {"query": 0, "method": "hybrid"}),
    ("expand", {"seeds": _VERTICES}),
    ("screen", {"seeds": _VERTICES}),
    ("explain", {"query": 1, "seeds": _VERTICES}),
    ("walks", {"source": 0, "q": 2, "restart": 0.1}),
    ("moments", {"seed": 0}),
    ("compute_stationary", {}),
    ("compute_attribution", {"source": 1, "target": 0, "among": _VERTICES}),
    ("hitting_to", {"target": _VERTICES, "top": 2}),
    ("evaluate_links", {"holdout": 0.1, "sample": 9}),
    ("score_pairs", {"pairs": [(0, 7)], "measures": "classifier,jaccard,rp3beta,commute-time"}),
    ("predict_links", {"all": True, "keep": 16}),
]
_RING_SIZE = MAX_SOLVED_COMPONENT_SIZE + 10  # too large for an embedding to solve directly
_TORUS_SIDE = 280  # large enough for a factorization on two threads, and for pushes in `neighbors`
_GRAPH_VARIANTS = list(product((True, False), repeat=2))  # (undirected, weighted)


def compile_kernels(runner: Runner) -> str:
    """Compile the kernels, and return the cache directory. A cluster runs one task per core."""
    tasks = range(1 if runner.is_local else runner.core_count)
    with track_progress(
        runner, "compiling", len(tasks) * len(_GRAPH_VARIANTS) * len(_WARM_UP_CALLS), "calls"
    ) as progress:
        return ", ".join(set(run_tasks(runner, tasks, partial(_run_warm_up, progress))))


def _is_progress(record: logging.LogRecord) -> bool:
    """Return whether `record` reports compilation progress. All others are filtered out."""
    return record.getMessage().startswith("compiling: ")


def _run_warm_up(progress: ProgressCounter, _: int) -> str:
    """Run the warm-up calls on each graph variant, and return the cache directory."""
    if not (cache_directory := get_cache_directory()):
        raise HitsparkError(
            "no directory is writable for the JIT cache; set NUMBA_CACHE_DIR to one"
        )
    log.addFilter(_is_progress)
    try:
        with tempfile.TemporaryDirectory() as directory, collect_reports(object):
            hitspark.MarkovChain([[0.5, 0.5], [0.1, 0.9]]).compute_hitting_times(0)
            _compile_point_in_time()
            for undirected, weighted in _GRAPH_VARIANTS:
                _run_graph_warm_up(Path(directory), undirected, weighted, progress)
    finally:
        log.removeFilter(_is_progress)
    return cache_directory


def _run_graph_warm_up(
    directory: Path, undirected: bool, weighted: bool, progress: ProgressCounter
) -> None:
    """Run the warm-up calls on a ring lattice with one disconnected pair of vertices."""
    rows = (f"{v},{(v + k) % _RING_SIZE},{k}.5\n" for v in range(_RING_SIZE) for k in range(1, 6))
    file = directory / "edges.csv"
    text_id_row = "0,x,1\n" if weighted else ""  # so that half of the graphs have string ids
    file.write_text("src,dst,weight\n" + "".join(rows) + "-1,-2,1\n" + text_id_row)
    graph = hitspark.load_graph(file, undirected=undirected, unweighted=not weighted, blocks=2)
    for name, options in _WARM_UP_CALLS:
        getattr(graph, name)(**options)
        progress.add(1)
    if not weighted:
        _compile_factorization(undirected)
    recommender_path = graph.fit_links(directory / "shop", keep=16, overwrite=True)
    recommend(recommender_path, query=0, because=1, spark=Launcher())
    graph.fit_links(directory / "shop", allow_seen=True, overwrite=True)
    # `hitting_from` pushes only on a graph that is too large for exact times.
    path_file = directory / "path.csv"
    path_rows = (f"{v},{v + 1},{v}.5\n" for v in range(MAX_EXACT_VERTICES))
    path_file.write_text("src,dst,weight\n" + "".join(path_rows))
    path_graph = hitspark.load_graph(path_file, undirected=undirected, unweighted=not weighted)
    path_graph.hitting_from(source=_VERTICES, top=2)
    path_graph.add_edges([(0, 2)])
    path_graph.remove_edges([(0, 2)])
    path_graph.pagerank(source=0, method="push", top=2)
    path_graph.hitting_to(target=5, method="push", top=2)
    if undirected:
        graph.embed(directory / "model", truth="walk", walks=2, overwrite=True)
        model = graph.embed(directory / "model", landmarks=8, probes=8, overwrite=True)
        for pair in ((0, 1), (-1, -2)):
            hitspark.load_model(model).distance(*(map(str, pair) if weighted else pair))


def _compile_point_in_time() -> None:
    """Score a pair on a log of one event."""
    score_pairs(
        [(0, 1, 0)],
        time=3,
        pairs=[(0, 1, 1)],
        as_of_column=3,
        measures="jaccard,rp3beta,edge-age,pagerank,to",
        spark=Launcher(),
    )


def _compile_factorization(undirected: bool) -> None:
    """Solve on a torus, where walks mix slowly enough that the solver factorizes."""
    vertices = np.arange(_TORUS_SIDE**2)
    offsets = np.repeat([1, _TORUS_SIDE], len(vertices))
    sources = np.tile(vertices, 2)
    edges = pa.table({"src": sources, "dst": (sources + offsets) % len(vertices)})
    graph = hitspark.load_graph(edges, undirected=undirected)
    graph.moments(seed=0)
    graph.neighbors(query=0)
    graph.pagerank(source=0, restart=1e-9)
    graph.score_pairs(pairs=[(0, vertex) for vertex in _VERTICES], measures="commute-time")
