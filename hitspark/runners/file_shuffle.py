"""Shuffles in which large arrays bypass the JVM through files.

That saves several copies of every block's state, and the heap to hold them.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Self

from hitspark.filesystem.files import Location
from hitspark.filesystem.scratch import get_executor_directory
from hitspark.filesystem.spill import SpilledItem, spill_items

_MIN_SPILL_BYTES = 1 << 16


@dataclass(frozen=True)
class FileShuffle:
    """One step of a chain of shuffles in local mode, where all tasks share the directory `root`."""

    root: str
    step: int = 0

    def advance_step(self) -> Self:
        """Return the shuffle for the next step."""
        return replace(self, step=self.step + 1)

    def spill_messages(
        self, sender: int, messages: Iterator[tuple[int, Any]]
    ) -> Iterator[tuple[int, Any]]:
        """Write the large arrays of `messages` to a file, and replace them by descriptors."""
        return self._spill_to_file(sender, messages, only_key=None)

    def _spill_to_file(
        self, sender: int, messages: Iterator[tuple[int, Any]], only_key: int | None
    ) -> Iterator[tuple[int, Any]]:
        """Spill the `messages` for the partition `only_key`, or all of them if that is None."""
        directory = Location.from_path(self.root) / str(self.step)
        open_file = partial(self._reuse_file, sender)
        return spill_items(directory, messages, _MIN_SPILL_BYTES, only_key, open_file, f"{sender}-")

    @contextmanager
    def _reuse_file(self, sender: int, file: Location) -> Iterator[BinaryIO]:
        """Open `file` for writing, in the pages of the file that `sender` wrote two steps ago.

        No task reads that one any more, and new pages would make the write several times slower.
        """
        with suppress(StopIteration, FileNotFoundError):
            next(Path(self.root, str(self.step - 2)).glob(f"{sender}-*")).rename(file.path)
        with open(os.open(file.path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as stream:
            yield stream
            stream.truncate()

    def restore_messages(self, partition_index: int, messages: Iterator[Any]) -> Iterator[Any]:
        """Read the spilled `messages`. Partition 0 also deletes the files that were not reused."""
        if partition_index == 0:
            shutil.rmtree(f"{self.root}/{self.step - 2}", ignore_errors=True)
        directory = Location.from_path(self.root) / str(self.step)
        return (
            message.restore_item(directory, map_read_only=True)
            if isinstance(message, SpilledItem)
            else message
            for message in messages
        )

    def delete_files(self) -> None:
        """Delete the files of all steps."""
        shutil.rmtree(self.root, ignore_errors=True)


class LocalStateLostError(Exception):
    """A block's task ran on an executor other than the one that holds its state."""


class ExecutorLocalShuffle(FileShuffle):
    """A FileShuffle on a cluster: only a block's messages to itself stay on its executor's disk."""

    def get_block_shuffle(self, partition_index: int) -> FileShuffle:
        """Return the shuffle for one block's files on the current executor."""
        return FileShuffle(f"{get_executor_directory()}/{self.root}-{partition_index}", self.step)

    def spill_messages(
        self, sender: int, messages: Iterator[tuple[int, Any]]
    ) -> Iterator[tuple[int, Any]]:
        return self.get_block_shuffle(sender)._spill_to_file(sender, messages, only_key=sender)

    def restore_messages(self, partition_index: int, messages: Iterator[Any]) -> Iterator[Any]:
        try:
            yield from self.get_block_shuffle(partition_index).restore_messages(0, messages)
        except FileNotFoundError:
            raise LocalStateLostError(
                f"the state of block {partition_index} is not on this executor"
            ) from None
