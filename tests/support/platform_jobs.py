"""The jobs that every platform test runs, one per data transfer pattern, and their check."""

import networkx as nx
import pandas as pd

import hitspark
from hitspark.filesystem.files import Location

GRAPH = nx.connected_caveman_graph(9, 9)
# Uppercase arguments are path placeholders. The first job writes the store that the others read.
JOBS = {
    "prepare": "EDGES OUT --undirected --blocks 2",
    "hitting-from": "STORE --source 3 --horizon 4 --plan partitioned --out OUT",
    "moments": "STORE --seed 3 --plan partitioned --out OUT",
    "embed": "STORE OUT --landmarks 12 --dimensions 0",
    "neighbors": "STORE --all --method push --out OUT",
    "fit-links": "STORE OUT",
}


def write_edges(address):
    with Location.from_path(address).create_atomically() as stream:
        stream.write("".join(f"{u} {v}\n" for u, v in GRAPH.edges).encode())


def build_job_arguments(verb, address):
    """Return the arguments of job `verb`. `address` maps a name to its path on the platform."""
    paths = {"EDGES": address("edges.txt"), "STORE": address("prepare"), "OUT": address(verb)}
    return [str(paths.get(argument, argument)) for argument in JOBS[verb].split()]


def read_job_output(verb, address):
    """Return the output table of job `verb`, or a query result from its store or model."""
    output_path = address(verb)
    if verb == "prepare":
        return hitspark.load_graph(output_path).pagerank()
    if verb == "embed":
        return pd.DataFrame(
            {"time": [hitspark.load_model(output_path).distance(0, v) for v in GRAPH]}
        )
    if verb == "fit-links":
        model = hitspark.load_recommender(output_path)
        return pd.DataFrame([pair for v in GRAPH for pair in model.recommend(v)])
    location = Location.from_path(output_path)
    return pd.read_parquet(location.path, filesystem=location.filesystem)


def assert_matches_in_process(verb, address, command, directory):
    """Assert that the platform's output of job `verb` equals that of an in-process run."""
    get_local_path = directory.joinpath
    write_edges(get_local_path("edges.txt"))
    for job in dict.fromkeys(["prepare", verb]):
        arguments = [
            argument
            for argument in build_job_arguments(job, get_local_path)
            if argument not in ("--plan", "partitioned")
        ]
        assert command(job, *arguments)[0] == 0
    expected = read_job_output(verb, get_local_path)
    # A short walk from one source reaches only its own clique and the adjacent ones.
    assert len(expected) >= (20 if verb == "hitting-from" else len(GRAPH) - 1)
    pd.testing.assert_frame_equal(read_job_output(verb, address), expected, rtol=1e-7)
