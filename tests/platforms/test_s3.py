"""Publishing to SeaweedFS, a real S3 server, on loopback. `make s3-test` runs this."""

import itertools
from contextlib import suppress

import pandas as pd
import pytest

import hitspark
from hitspark.filesystem.files import Location
from tests.filesystem.test_remote_storage import OUTPUT_KINDS, SimulatedCrash, write_edge_file
from tests.support.s3 import start_s3_server

pytestmark = pytest.mark.s3


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with start_s3_server(tmp_path_factory.mktemp("seaweed")) as address:
        yield address


def count_vertices(kind, output_uri):
    if kind == "result":
        location = Location.from_path(output_uri)
        return len(pd.read_parquet(location.path, filesystem=location.filesystem))
    return OUTPUT_KINDS[kind][1](output_uri, None)


@pytest.mark.parametrize("kind", OUTPUT_KINDS)
def test_crash_at_any_point_leaves_old_or_new_output(command, address, tmp_path, monkeypatch, kind):
    def wrap_with_crash(operation):
        def call_or_crash(location, *arguments):
            if not location.is_local and next(remaining_operations) <= 0:
                raise SimulatedCrash
            return operation(location, *arguments)

        return call_or_crash

    for name in ("move", "copy", "remove_if_exists", "open_output_stream"):
        monkeypatch.setattr(Location, name, wrap_with_crash(getattr(Location, name)))
    arguments, vertex_counts = OUTPUT_KINDS[kind][0], []
    old, new = write_edge_file(tmp_path, 6), write_edge_file(tmp_path, 9)
    for crash_index in itertools.count():
        remaining_operations, output_uri = itertools.repeat(1), address(f"{kind}/{crash_index}/out")
        assert command(*arguments(old, output_uri, 2))[0] == 0
        remaining_operations = itertools.count(crash_index, -1)
        with suppress(SimulatedCrash):
            command(*arguments(new, output_uri, 1), "--overwrite")
        completed, remaining_operations = next(remaining_operations) >= 0, itertools.repeat(1)
        vertex_counts.append(count_vertices(kind, output_uri))
        if completed:
            break
    assert vertex_counts == sorted(vertex_counts)
    assert (vertex_counts[0], vertex_counts[-1], len(set(vertex_counts))) == (6, 9, 2)
    assert not [
        name for name in Location.from_path(output_uri).parent.list_file_sizes() if "tmp-" in name
    ]


def test_overwrite_is_required_and_store_caches_return_table(command, address, tmp_path):
    edges, store = write_edge_file(tmp_path, 9), address("kept/store")
    assert command("prepare", edges, store, "--undirected")[0] == 0
    assert "already exists" in command("prepare", edges, store)[2]
    first, second = (
        hitspark.load_graph(graph, undirected=True).hitting_from(source=1, method="corrected")
        for graph in (store, edges)
    )
    pd.testing.assert_frame_equal(first, second)
    assert any(name.endswith("_SUCCESS") for name in Location.from_path(store).list_file_sizes())


def test_interrupted_upload_keeps_old_file(address, tmp_path, monkeypatch):
    def copy_or_fail(source, target, _):
        target.write((content := source.read())[:3])
        if content.startswith(b"new"):
            raise OSError("the disk cannot be read")
        target.write(content[3:])

    with (old := Location.from_path(address("broken/file.csv"))).create_atomically() as stream:
        stream.write(b"old rows")
    (tmp_path / "new").write_text("new rows")
    monkeypatch.setattr("shutil.copyfileobj", copy_or_fail)
    with pytest.raises(OSError, match="the disk cannot be read"):
        Location.from_path(tmp_path / "new").copy(old)
    assert (old.open().read(), list(old.parent.list_file_sizes())) == (b"old rows", ["file.csv"])
