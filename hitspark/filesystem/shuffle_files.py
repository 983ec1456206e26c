"""A shuffle through files in scratch space, in which the driver handles only file names.

Each sender writes one file of arrays, and one of headers grouped by receiver. A header is a pickle,
so it is signed with a key that only this run's tasks have, and verified before unpickling.
"""

import hmac
import pickle
import secrets
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hitspark.filesystem.files import Location
from hitspark.filesystem.spill import SpilledItem, spill_items

_SIGNATURE_BYTES = 32  # HMAC-SHA256


class ShuffleFile(NamedTuple):
    """One sender's header file, and the range of receivers that it may have messages for."""

    name: str
    receivers: range


@dataclass(frozen=True)
class ShuffleDirectory:
    """The directory for the messages of one shuffle."""

    directory: Location
    signing_key: bytes = field(default_factory=secrets.token_bytes, repr=False)

    def write_messages(self, messages: Iterable[tuple[int, Any]]) -> list[ShuffleFile]:
        """Write one sender's (receiver, message) pairs, and return its header file, if any."""
        return self.write_spilled(spill_items(self.directory, messages))

    def write_spilled(self, spilled: Iterable[tuple[int, SpilledItem]]) -> list[ShuffleFile]:
        """Write the header file of `spilled`, and return it in a list that is empty without items.

        The file holds an int64 offset per receiver and an end offset, then the signed payloads.
        """
        by_receiver = defaultdict(list)
        for receiver, item in spilled:
            by_receiver[receiver].append(item)
        if not by_receiver:
            return []
        file = ShuffleFile(uuid.uuid4().hex, range(min(by_receiver), max(by_receiver) + 1))
        payloads = [pickle.dumps(by_receiver[receiver]) for receiver in file.receivers]
        payloads = [self._compute_signature(payload) + payload for payload in payloads]
        offsets = np.cumsum([8 * (len(payloads) + 1), *map(len, payloads)], dtype="<i8")
        with (self.directory.make_directory() / file.name).open_output_stream() as stream:
            stream.write(b"".join([offsets.tobytes(), *payloads]))
        return [file]

    def read_messages(self, files: Sequence[ShuffleFile], receiver: int) -> Iterator[Any]:
        """Yield the messages for `receiver` from `files`. Raises `OSError` on a bad signature."""
        for name, receivers in (file for file in files if receiver in file.receivers):
            with (self.directory / name).open() as stream:
                start, end = np.frombuffer(
                    stream.read_at(16, 8 * receivers.index(receiver)), "<i8"
                ).tolist()
                signed = stream.read_at(end - start, start)
            signature, payload = signed[:_SIGNATURE_BYTES], signed[_SIGNATURE_BYTES:]
            if not hmac.compare_digest(signature, self._compute_signature(payload)):
                raise OSError(f"{self.directory / name} was changed while the job ran")
            yield from (item.restore_item(self.directory) for item in pickle.loads(payload))

    def _compute_signature(self, payload: bytes) -> bytes:
        """Return the HMAC-SHA256 of `payload`."""
        return hmac.digest(self.signing_key, payload, "sha256")
