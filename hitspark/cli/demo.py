"""`hitspark demo`: example queries on the co-occurrence graph of Les Misérables."""

from hitspark.api.hitting_from import hitting_from
from hitspark.api.hitting_to import hitting_to
from hitspark.api.neighbors import neighbors
from hitspark.api.prepare import prepare
from hitspark.cli.launch import open_launcher
from hitspark.cli.sample_data import EXAMPLE_GRAPH_FILE
from hitspark.cli.table import format_table
from hitspark.engine.results import Result
from hitspark.errors import HitsparkError
from hitspark.filesystem.scratch import create_temporary_directory
from hitspark.runners.launcher import Launcher
from hitspark.runners.session import require_java

_NEIGHBORS_COMMAND = "neighbors lesmis --query Gavroche --top 5"


def run_demo(launcher: Launcher, verbose: bool) -> None:
    """Prepare the example graph, and print each query with its command line and its result."""
    print(
        "Les Misérables: two characters are linked by the chapters that they share (Knuth, 1993).\n"
        "A hitting time is the mean number of steps that a random walk takes to arrive, up to 10.",
        flush=True,
    )
    with create_temporary_directory(
        launcher.get_runner(fits=True).make_scratch_path()
    ) as directory:
        edges = directory / EXAMPLE_GRAPH_FILE.name
        with edges.create_atomically() as stream:
            stream.write(EXAMPLE_GRAPH_FILE.read_bytes())
        print(f"\n$ hitspark prepare {EXAMPLE_GRAPH_FILE.name} lesmis --undirected", flush=True)
        store = prepare(str(edges), str(directory / "lesmis"), undirected=True, spark=launcher)
        _print_example(
            "Whom does a walk from Cosette meet soonest?",
            "hitting-from lesmis --source Cosette --top 5",
            hitting_from(store, source="Cosette", top=5, spark=launcher),
        )
        _print_example(
            "Whose walks lead soonest to Javert?",
            "hitting-to lesmis --target Javert --top 5",
            hitting_to(store, target="Javert", top=5, spark=launcher),
        )
        students = ["Enjolras", "Combeferre"]
        _print_example(
            "Who is close to the students Enjolras and Combeferre together?",
            "hitting-from lesmis --source Enjolras Combeferre --as-set --top 5",
            hitting_from(store, source=students, as_set=True, top=5, spark=launcher),
        )
        nearest = _find_neighbors(store, launcher)
        _print_example("Who is nearest to Gavroche, there and back?", _NEIGHBORS_COMMAND, nearest)
        if not launcher.has_session:
            _compare_with_spark(store, nearest, verbose)
    print("\nNow try your own edges: hitspark hitting-from edges.csv --source ID --top 10")


def _find_neighbors(store: str, launcher: Launcher) -> Result:
    """Run the query of `_NEIGHBORS_COMMAND`."""
    return neighbors(store, query="Gavroche", top=5, spark=launcher)


def _compare_with_spark(store: str, expected: Result, verbose: bool) -> None:
    """Repeat the neighbors query on local Spark, if Java is installed, and compare results."""
    print("\nAll of that ran in this process. A graph that is too large for it runs on Spark.")
    try:
        require_java()
    except HitsparkError as error:
        print(error)
        return
    print("Spark takes some seconds to start.", flush=True)
    with open_launcher(
        master="local[2]", scratch=None, verbose=verbose, catalog=None, plan=None
    ) as launcher:
        actual = _find_neighbors(store, launcher)
    _print_example(
        "The last query again, on Spark:", f"{_NEIGHBORS_COMMAND} --master 'local[2]'", actual
    )
    if not actual.to_table().equals(expected.to_table()):
        raise HitsparkError(
            "Spark's result differs from the in-process result; please report this bug"
        )
    print("The two answers are the same.")


def _print_example(title: str, command: str, result: Result) -> None:
    """Print `title`, the equivalent command line and the `result` table."""
    table = "\n".join(format_table(result.schema, result.iter_batches()))
    print(f"\n{title}\n$ hitspark {command}\n{table}", flush=True)
