"""Basket files: each line lists the items of one basket. Baskets are numbered from 1."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.io.formats.adjacency_list import index_trailing_fields, locate_list_rows
from hitspark.io.read_stats import ReadStats
from hitspark.io.source import InputSource
from hitspark.io.text.dialect import Sniffer
from hitspark.io.text.splits import LineNumberedSplit, TextChunk
from hitspark.io.values import clean_rows
from hitspark.kernels.tokenizer import DATA_ROW, ROW_KIND, Separator


def open_source(sniffer: Sniffer) -> InputSource:
    """Return the input source of the bipartite graph of baskets and items."""
    byte_range, separator = locate_list_rows(sniffer, has_header=bool(sniffer.options.header))
    split = BasketSplit(
        byte_range, line_offset=0, separator=separator, comment_chars=sniffer.options.comment_chars
    )
    return InputSource(
        str(sniffer.text_file.file),
        [split],
        side_prefixes=["basket:", "item:"],
        is_bipartite=True,
        endpoint_description="each line's number and its items",
    )


@dataclass(frozen=True)
class BasketSplit(LineNumberedSplit):
    """A byte range of a basket file."""

    separator: Separator
    comment_chars: bytes

    def count_lines(self) -> int:
        """Return the number of data rows in this split."""
        return sum(
            int((chunk.fields.rows[:, ROW_KIND] == DATA_ROW).sum())
            for chunk in self._iter_chunks(ReadStats())
        )

    def read(self, read_stats: ReadStats) -> Iterator[pa.Table]:
        """Yield a table of (basket number, item) arcs for each chunk."""
        text = self.byte_range.text_file
        line_offset = self.line_offset
        for chunk in self._iter_chunks(read_stats):
            rows = chunk.fields.rows[
                chunk.mask_valid_rows(text, True, "a quote is never closed", read_stats)
            ]
            row_indices, field_indices = index_trailing_fields(rows, 0)
            is_item = np.asarray(pc.binary_length(chunk.take_fields(field_indices))) > 0
            row_indices = row_indices[is_item]
            items = text.decode_column(chunk.take_fields(field_indices[is_item]))
            columns = {"src": pa.array(line_offset + 1 + row_indices), "dst": items}
            line_offset += len(rows)
            format_error = chunk.make_error_formatter(text, rows, row_indices)
            yield clean_rows(columns, format_error, read_stats, from_text=True)

    def _iter_chunks(self, read_stats: ReadStats) -> Iterator[TextChunk]:
        """Iterate over the tokenized chunks of the byte range."""
        return self.byte_range.iter_chunks(self.separator, self.comment_chars, read_stats)
