"""Applying a caller's updates to a `MutableGraph`. Each is validated before anything changes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from hitspark.errors import InputError, UnknownVertexError, quote_value
from hitspark.graph.edge_batches import EdgeBatch, add_side_prefixes, read_edge_batch
from hitspark.graph.mutable import MutableGraph
from hitspark.ids import INTEGER, TEXT, parse_integers_or_null
from hitspark.io.schema.column_names import has_same_nouns
from hitspark.logs import log_warning
from hitspark.store.update_rules import reject_conflicting_weights, report_missing


@dataclass(frozen=True)
class GraphEditor:
    """The updates of an open graph, by id. With `skip_unknown`, what is not there is no error."""

    graph: MutableGraph
    skip_unknown: bool

    def add_edges(self, edges: Any) -> None:
        """Add `edges` as further rows of the graph's input."""
        graph = self.graph
        batch = read_edge_batch(edges, graph.manifest, needs_times=True)
        if not len(batch.ids):
            return
        origin = graph.manifest.origin
        is_weight_ignored = origin and origin.reading.get("unweighted")
        ids = self._convert_endpoints(batch)
        if graph.id_type == INTEGER and isinstance(ids, list) and None in ids:
            log_warning(
                "text-ids",
                f"the ids are now text, since {quote_value(batch.ids[ids.index(None)])} is not a "
                "plain integer",
            )
            graph.id_table.convert_to_text()
            ids = self._convert_endpoints(batch)
        src, dst = graph.add_vertices(ids).reshape(2, -1)
        graph.add_edges(src, dst, None if is_weight_ignored else batch.weights, batch.times)

    def remove_edges(self, edges: Any) -> None:
        """Remove `edges`, whose weights and times are not used."""
        batch = read_edge_batch(edges, self.graph.manifest, needs_times=False)
        src, dst, _ = self._find_edges(batch, accepts_zero_weights=True)
        self.graph.remove_edges(src, dst)

    def set_weights(self, edges: Any) -> None:
        """Replace the weights of `edges`."""
        batch = read_edge_batch(edges, self.graph.manifest, needs_times=False)
        if not len(batch.ids):
            return
        if batch.weights is None:
            raise InputError("set_weights needs a weight for each edge, as in (source, target, 2)")
        src, dst, rows = self._find_edges(batch, accepts_zero_weights=False)
        weights = batch.weights[rows]
        reject_conflicting_weights(
            src, dst, weights, self.graph.is_symmetric, lambda row: batch.describe_edge(rows[row])
        )
        self.graph.set_weights(src, dst, weights)

    def remove_vertices(self, ids: Sequence[str], header: str) -> None:
        """Remove the vertices `ids`, which are text as a list's reader returns them."""
        vertices, is_ambiguous = self.find_vertices(ids, header)
        if is_ambiguous.any():
            id = ids[int(is_ambiguous.argmax())]
            spellings = (quote_value(side + id) for side in self.graph.manifest.sides or ())
            raise InputError(f"an id could be {' or '.join(spellings)}; write one of those")
        if missing_count := int((vertices < 0).sum()):
            description = f"vertex {quote_value(ids[int(vertices.argmin())])}"
            report_missing(description, missing_count, self.skip_unknown, UnknownVertexError)
        self.graph.remove_vertices(np.unique(vertices[vertices >= 0]))

    def find_vertices(self, ids: Sequence[str], header: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the index of each of the text `ids`, or -1, and whether both sides have it.

        A side's prefix may be omitted. A list's `header` that names a side selects that side.
        """
        table = self.graph.id_table
        vertices = table.find_indices(self._convert_ids(ids))
        sides = self.graph.manifest.sides or []
        sides = [side for side in sides if has_same_nouns(side[:-1], header)] or sides
        if not sides or vertices.min(initial=0) >= 0:
            return vertices, np.zeros(len(ids), bool)
        matches = np.array([table.find_indices(list(map(side.__add__, ids))) for side in sides])
        is_ambiguous = (vertices < 0) & ((matches >= 0).sum(axis=0) > 1)
        return np.where(vertices < 0, matches.max(axis=0), vertices), is_ambiguous

    def _find_edges(
        self, batch: EdgeBatch, accepts_zero_weights: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the source, the target and the row number of each edge that the graph has."""
        graph = self.graph
        src, dst = graph.id_table.find_indices(self._convert_endpoints(batch)).reshape(2, -1)
        exists = (src >= 0) & (graph.arcs.find_entries(src, dst) >= 0)
        if exists.all():
            return src, dst, np.arange(len(src))
        if accepts_zero_weights:
            exists |= (src >= 0) & (graph.zero_weight_pairs.find_entries(src, dst) >= 0)
        if not exists.all():
            description = batch.describe_edge(int(exists.argmin()))
            report_missing(description, int((~exists).sum()), self.skip_unknown)
        rows = np.flatnonzero(exists)
        return src[rows], dst[rows], rows

    def _convert_endpoints(self, batch: EdgeBatch) -> list[Any] | np.ndarray:
        """Return the sources and then the targets of `batch`, as the graph stores them."""
        if isinstance(batch.ids, np.ndarray) and self.graph.id_type == INTEGER:
            return batch.ids
        columns = list(map(self._convert_ids, batch.columns))
        sources, targets = add_side_prefixes(columns, self.graph.manifest.sides)
        return sources + targets

    def _convert_ids(self, ids: Any) -> list[Any]:
        """Return `ids`, which share one type, in the graph's type. A non-integer becomes None."""
        if not ids or isinstance(ids[0], str) == (self.graph.id_type == TEXT):
            return ids
        if self.graph.id_type == TEXT:
            return list(map(str, ids))
        return parse_integers_or_null(pa.array(ids, TEXT)).to_pylist()
