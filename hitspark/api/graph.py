"""`Graph` and `load_graph`: an in-memory graph that runs commands in this process."""

import os
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, Unpack, cast

import numpy as np

from hitspark.api.functions import GraphMethods
from hitspark.api.graph_versions import (
    StoreVersion,
    UpdatedVersion,
    read_vertex_list,
)
from hitspark.api.node_ids import NodeIds, needs_node_ids
from hitspark.api.wrappers import is_store_path, wrap_public_function
from hitspark.engine.opened_store import can_open_in_process
from hitspark.errors import InputError
from hitspark.filesystem.files import Location, PathLike
from hitspark.filesystem.manifest_format import get_version_token, retry_read_if_replaced
from hitspark.filesystem.memory import create_memory_directory, is_in_memory
from hitspark.filesystem.remote import resolve_committed
from hitspark.filesystem.scratch import remove_if_owner
from hitspark.graph.editor import GraphEditor
from hitspark.graph.protocol import PushGraph
from hitspark.graph.read_write_lock import ReadWriteLock
from hitspark.io.edges import can_prepare_in_process, collect_frame, open_edge_source
from hitspark.io.id_lists.known_ids import IdLookup
from hitspark.io.input_types import Edges, IdList, materialize_iterator
from hitspark.io.options import (
    LIST_OPTION_NAMES,
    ReadKeywords,
    ReadOptions,
    is_path,
    resolve_output_directory,
)
from hitspark.optional_types import PandasFrame
from hitspark.runners.launcher import InProcessLauncher
from hitspark.store.output import copy_store
from hitspark.store.prepare import build_store, open_existing_store
from hitspark.store.store import STORE_MANIFEST_FILE, Store, open_store

_MAX_IN_MEMORY_INPUT_BYTES = 32 << 20  # a larger input's temporary store is on disk


class Graph(GraphMethods):
    """An in-memory graph, as returned by `load_graph`.

    Its methods are thread-safe. The parts of the store that a call reads are cached for later
    calls, and so is the lookup of an `among` list. If the store is replaced, later calls use the
    new version, and no result mixes two versions. An update changes only the graph in memory, which
    then no longer follows its store.

    A pickled graph has its updates. Without any, it holds only the location of its store, so keep a
    graph of a large table alive while a copy is in use.
    """

    def __init__(
        self,
        store: Store,
        store_location: Location | None = None,
        read_options: ReadOptions | None = None,
        node_ids: NodeIds | None = None,
    ) -> None:
        options = {name: getattr(read_options or ReadOptions(), name) for name in LIST_OPTION_NAMES}
        self._initialize(store, store_location or store.location, options, node_ids)

    def _initialize(
        self,
        store: Store,
        store_location: Location,
        list_options: dict[str, Any],
        node_ids: NodeIds | None,
    ) -> None:
        """Set every attribute, for a new or an unpickled graph."""
        self._store_location = store_location
        self._follows_store = not is_in_memory(store_location)  # until the first update
        self._list_options = list_options
        self._node_ids = node_ids
        # The version and its manifest's version token, in one tuple so that they change together.
        self._cached_version: tuple[StoreVersion, object] = StoreVersion(store, list_options), None
        self._updated: UpdatedVersion | None = None
        self._lock = ReadWriteLock()  # guards the content of `_updated`

    def __getstate__(self) -> tuple[Any, ...]:
        store = self._store
        location = store.location if self._updated else self._store_location
        return store.location, store.manifest, location, self._list_options, self._node_ids

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._initialize(Store(*state[:2]), *state[2:])

    @property
    def _store(self) -> Store:
        return (self._get_version() if self._updated else self._cached_version[0]).graph.store

    def __repr__(self) -> str:
        graph = self._updated.graph if self._updated else self._cached_version[0].graph
        vertex_count = len(self) if self._updated else graph.vertex_count
        return f"<hitspark.Graph of {vertex_count:,} vertices and {graph.arc_count:,} arcs>"

    def __len__(self) -> int:
        if not self._updated:
            return self._read_graph(lambda graph: graph.vertex_count)
        with self._lock.acquire_shared():
            return len(self._updated.graph.id_table)

    def __contains__(self, id: object) -> bool:
        id = self._encode_argument("source", id)
        return self._read_graph(lambda graph: bool(graph.find_vertices([id])[0] >= 0))

    @property
    def ids(self) -> np.ndarray:
        """The ids of all vertices, in the ascending order that `personalization` uses."""
        ids = np.array(self._read_graph(lambda graph: graph.get_ids(graph.sorted_vertices)))
        return self._node_ids.decode_ids(ids) if self._node_ids else ids

    def add_edges(self, edges: Edges) -> None:
        """Add `edges`, as further rows of the graph's input. New ids become vertices.

        `edges` is a table, or a list of tuples: (source, target), then a weight if any, and then
        the time if the graph has times. A bad row raises InputError, and nothing is changed.
        """
        if self._node_ids:
            edges = self._node_ids.register_endpoints(edges)
        self._update_edges(GraphEditor.add_edges, edges)

    def remove_edges(self, edges: Edges) -> None:
        """Remove `edges`, a table or a list of (source, target). Their vertices stay."""
        self._update_edges(GraphEditor.remove_edges, edges)

    def set_weights(self, edges: Edges) -> None:
        """Replace the weights of existing `edges`, a table or (source, target, weight) tuples."""
        self._update_edges(GraphEditor.set_weights, edges)

    def remove_vertices(self, ids: IdList) -> None:
        """Remove the vertices `ids`, a list or a table, with all their edges."""
        ids = self._encode_argument("sources", materialize_iterator(ids))
        if isinstance(ids, list | tuple | set | np.ndarray) and not len(ids):
            return
        id_list = read_vertex_list("ids", ids, self._list_options)

        def remove_resolved_ids(editor: GraphEditor) -> None:
            known_ids = IdLookup(lambda ids: editor.find_vertices(ids.to_pylist(), "")[0] >= 0, [])
            resolved = id_list.select_id_column(known_ids)
            editor.remove_vertices(resolved.ids.to_pylist(), resolved.header)

        self._apply_update(remove_resolved_ids)

    def save_store(self, path: PathLike, overwrite: bool = False) -> str:
        """Write the graph as it now stands to the store `path`, atomically, and return its path."""
        location = resolve_output_directory("store", path)
        self._retry_if_replaced(
            lambda: copy_store(self._get_version().graph.store, location, overwrite)
        )
        return location.resolve_address(path)

    def _encode_argument(self, name: str, value: Any) -> Any:
        """Return `value`, of the keyword `name`, with ids in place of any NetworkX nodes."""
        return self._node_ids.encode_arguments({name: value})[name] if self._node_ids else value

    def _update_edges(self, update: Callable[[GraphEditor, Any], None], edges: Any) -> None:
        """Apply the editor's method `update` to `edges`."""
        # A generator may query the graph, so it must be consumed before the lock is held.
        edges = self._encode_argument("edges", materialize_iterator(edges))
        self._apply_update(lambda editor: update(editor, edges))

    def _apply_update(self, update: Callable[[GraphEditor], None]) -> None:
        """Run `update` with no reader. After a failed first one, the store is still followed."""
        with self._lock.acquire_exclusive():
            updated = self._updated or self._retry_if_replaced(
                lambda: UpdatedVersion(self._get_version().graph.store, self._list_options)
            )
            updated.apply_update(update)
            if not self._updated:
                self._updated, self._follows_store = updated, False
                store = self._cached_version[0].graph.store
                store = Store(store.location, store.manifest)  # frees the cached arrays
                self._cached_version = StoreVersion(store, self._list_options), None

    def _read_graph[T](self, read: Callable[[PushGraph], T]) -> T:
        """Return `read` of the current graph, without compacting it."""
        if not self._updated:
            return self._retry_if_replaced(lambda: read(self._get_version().graph))
        with self._lock.acquire_shared():
            return read(self._updated.graph)

    def _run_command[R, T](
        self,
        command: Callable[..., R],
        convert_result: Callable[[R], T],
        args: tuple[Any, ...],
        keywords: dict[str, Any],
    ) -> T:
        """Return `convert_result` of the result of `command`."""
        arguments = {keyword: materialize_iterator(value) for keyword, value in keywords.items()}
        if self._node_ids:
            arguments = self._node_ids.encode_arguments(arguments)
        result = None
        if self._updated and not args:
            with self._lock.acquire_shared():
                result = self._updated.try_push(command.__name__, arguments)
        if result is None:
            result = self._retry_if_replaced(
                lambda: self._get_version().run_command(command, convert_result, args, arguments)
            )
        if self._node_ids and isinstance(result, PandasFrame):
            result = self._node_ids.decode_frame(result, arguments)
        return cast(T, result)

    def _retry_if_replaced[T](self, read: Callable[[], T]) -> T:
        """Return `read()`, retrying if the store is replaced meanwhile.

        Each file is verified against the manifest as it is read, so a read that mixes two versions
        always raises.
        """
        if not self._follows_store:
            return read()
        version_token = get_version_token(self._store_location, STORE_MANIFEST_FILE)
        try:
            return read()
        except InputError, OSError:
            if get_version_token(self._store_location, STORE_MANIFEST_FILE) == version_token:
                raise
        return retry_read_if_replaced(self._store_location, read)

    def _get_version(self) -> StoreVersion:
        """Return the compacted updates, or else the store's current version."""
        version, cached_token = self._cached_version
        if not self._follows_store and not self._updated:
            return version
        if self._updated:
            with self._lock.acquire_shared():
                return self._updated.snapshot
        version_token = get_version_token(self._store_location, STORE_MANIFEST_FILE)
        if version_token is None or version_token != cached_token:
            location = resolve_committed(self._store_location)
            if not location.exists():
                raise InputError(f"the store {location} has been deleted; prepare it again")
            if (current_store := open_store(location)) != version.graph.store:
                version = StoreVersion(current_store, self._list_options)
            self._cached_version = version, version_token
        return version


@wrap_public_function
def load_graph(graph: Edges, **reading: Unpack[ReadKeywords]) -> Graph:
    """Load a graph that fits this machine, for low-latency queries without Spark or Java.

    Parameters
    ----------
    graph
        A store's path, or edges in any form that `prepare` reads. Edges of more than 32 MB
        are prepared into a temporary store, which is deleted with the graph.
    **reading
        The options for reading the edges, and the lists passed to the graph's methods, as in
        `prepare`.

    Returns
    -------
    Graph
        It has a method for each function that takes a graph, with the same keywords. Each returns
        a pandas DataFrame with the same columns.

    Examples
    --------
    >>> import hitspark, pandas
    >>> path = pandas.DataFrame({"src": ["a", "b", "c"], "dst": ["b", "c", "d"]})
    >>> graph = hitspark.load_graph(path)
    >>> graph.hitting_to(target="d")
      source target  hitting_time
    0      c      d           1.0
    1      b      d           2.0
    2      a      d           3.0
    """
    read_options = ReadOptions(**reading)
    launcher = InProcessLauncher()
    open_if_store = partial(open_existing_store, graph, read_options)
    if is_store_path(graph):
        store = retry_read_if_replaced(Location.from_path(graph), open_if_store)
    else:
        store = open_if_store()
    if store:
        launcher.get_runner(can_open_in_process(store))
        return Graph(store, Location.from_path(graph) if is_path(graph) else None, read_options)
    node_ids = NodeIds(cast(Any, graph)) if needs_node_ids(graph) else None
    source = open_edge_source(
        launcher, node_ids.encode_graph(graph) if node_ids else graph, read_options
    )
    source = collect_frame(source, read_options)
    runner = launcher.get_runner(can_prepare_in_process(source))
    if source.estimated_bytes <= _MAX_IN_MEMORY_INPUT_BYTES:
        store = build_store(runner, source, create_memory_directory(), read_options, True)
        return Graph(store, None, read_options, node_ids)
    directory = runner.make_scratch_path().make_directory()
    try:
        loaded_graph = Graph(
            build_store(runner, source, directory, read_options, True),
            read_options=read_options,
            node_ids=node_ids,
        )
    except BaseException:
        directory.remove_if_exists()
        raise
    weakref.finalize(loaded_graph, remove_if_owner, directory, os.getpid())
    return loaded_graph
