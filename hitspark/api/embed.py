"""The command `embed` and its Python function."""

from typing import Unpack

from hitspark import defaults
from hitspark.algorithms.embedding.builder import EmbeddingBuilder
from hitspark.algorithms.embedding.fit import CoordinateFitter
from hitspark.algorithms.embedding.format import MEASURES, create_model_output
from hitspark.algorithms.option_checks import check_common_options, warn_unused_options
from hitspark.engine.opened_store import open_graph
from hitspark.engine.plans import BroadcastRequirement
from hitspark.errors import InputError, format_option
from hitspark.filesystem.files import PathLike
from hitspark.io.input_types import Edges
from hitspark.io.options import ReadKeywords, ReadOptions, resolve_output_directory
from hitspark.kernels.simd import LANES
from hitspark.limits import (
    MAX_DIMENSIONS,
    MAX_LANDMARKS,
    MAX_RETURN_WALKS,
    MIN_EMBEDDED_RESTART,
    check_choice,
    check_count,
    check_restart,
)
from hitspark.optional_types import SparkSession
from hitspark.runners.launcher import Launcher


def embed(
    graph: Edges,
    model: PathLike,
    *,
    measure: str = defaults.EMBED_MEASURE,
    system: str = defaults.SYSTEM,
    truth: str = defaults.TRUTH,
    landmarks: int = defaults.LANDMARKS,
    dimensions: int = defaults.DIMENSIONS,
    probes: int | None = None,
    walks: int | None = None,
    restart: float = defaults.RESTART,
    overwrite: bool = False,
    plan: str = defaults.PLAN,
    random_seed: int = defaults.RANDOM_SEED,
    spark: SparkSession | Launcher | None = None,
    **reading: Unpack[ReadKeywords],
) -> str:
    """Embed an undirected graph, to estimate the distance of any pair in constant time.

    The model is written atomically, and records its error on pairs with exact distances.
    `load_model` and `distance` read it.

    Parameters
    ----------
    model
        The output directory.
    measure
        The distance to estimate: the untruncated "hitting" or "commute" time, or "ppr" for
        personalized PageRank.
    system
        The coordinate system. "leo" gives each vertex coordinates and two heights. "orion" gives
        only coordinates, and is much less accurate.
    truth
        How to compute the ground-truth times for the fit: "solve" linear systems, or "walk" for
        Monte Carlo sampling, which suits only small graphs.
    landmarks
        The number of landmarks per component, whose times to all other vertices are computed
        exactly.
    dimensions
        The number of coordinates per vertex.
    probes
        With "solve", the number of random probe vectors. More are slower and more accurate. The
        default depends on the graph's size, and a graph of up to 2,000 vertices is solved directly.
    walks
        With "walk", the number of walks per pair.
    restart
        With "ppr", the restart probability per step, which is 1 minus the damping factor.
    overwrite
        Replace an existing model.
    spark
        The Spark session to use. If none is given or running, a graph that fits this machine is
        processed without Spark.
    **reading
        The options for reading edges, as in `prepare`.

    Returns
    -------
    str
        The model's path.

    Examples
    --------
    >>> import hitspark, pandas
    >>> path = pandas.DataFrame({"src": ["a", "b", "c"], "dst": ["b", "c", "d"]})
    >>> model = hitspark.load_model(hitspark.embed(path, "model", undirected=True))
    >>> round(model.distance("a", "d"))
    9
    """
    check_common_options(plan, None, random_seed)
    _check_embedding_options(measure, system, truth, dimensions, probes, walks)
    check_count("landmarks", landmarks, MAX_LANDMARKS, minimum=2)
    check_restart(restart, MIN_EMBEDDED_RESTART)
    if measure != "ppr":
        warn_unused_options("it is only for PageRank", restart=(restart, defaults.RESTART))
    else:
        warn_unused_options("a model of PageRank needs none", probes=(probes, None))
    broadcast_requirement = None
    if truth == "walk":
        broadcast_requirement = BroadcastRequirement(
            format_option("truth", truth), f"use {format_option('truth', 'solve')}"
        ).check_plan(plan)
        walks = walks or defaults.TRUTH_WALKS
    read_options = ReadOptions(**reading)
    output = create_model_output(resolve_output_directory("model", model), overwrite)
    output.check_writable()
    with open_graph(Launcher.from_session(spark, graph), graph, read_options) as opened:
        if not opened.store.manifest.symmetric:
            raise InputError(
                "embed needs an undirected graph; read the edges with "
                f"{format_option('undirected', True)}"
            )
        fitter = CoordinateFitter(measure, has_heights=system == "leo", dimension_count=dimensions)
        builder = EmbeddingBuilder(
            opened.store,
            fitter,
            landmark_count=landmarks,
            walk_count=walks,
            probe_count=probes,
            restart=restart,
            random_seed=random_seed,
        )
        with output.stage_write() as directory:
            builder.write_model(
                opened.choose_plan(plan, landmarks, broadcast_requirement, column_count=LANES),
                directory,
            )
    return output.location.resolve_address(model)


def _check_embedding_options(
    measure: str, system: str, truth: str, dimensions: int, probes: int | None, walks: int | None
) -> None:
    """Raise InputError if an option is out of range or does not apply to `truth`."""
    check_choice("measure", measure, MEASURES)
    check_choice("system", system, ("leo", "orion"))
    check_choice("truth", truth, ("solve", "walk"))
    check_count("dimensions", dimensions, MAX_DIMENSIONS, minimum=int(system == "orion"))
    if truth == "walk" and measure == "ppr":
        raise InputError(
            f"{format_option('truth', 'walk')} measures hitting times; "
            f"for PageRank use {format_option('truth', 'solve')}"
        )
    for keyword, value, required_truth in (("probes", probes, "solve"), ("walks", walks, "walk")):
        if value is not None:
            check_count(keyword, value, MAX_RETURN_WALKS)
            if truth != required_truth:
                raise InputError(
                    f"{format_option(keyword)} applies only to "
                    f"{format_option('truth', required_truth)}"
                )
