"""The JSON manifest of a stored directory, which names its format and version."""

import hashlib
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hitspark.errors import HitsparkError, InputError
from hitspark.filesystem.files import Location
from hitspark.filesystem.remote import resolve_committed
from hitspark.logs import log

_MAX_MANIFEST_BYTES = 1 << 24
_MAX_READ_ATTEMPTS = 20
MANIFEST_DESCRIPTIONS = {
    "manifest.json": "a store of edges, which prepare wrote",
    "_model.json": "a model of distances, which embed wrote",
    "_recommender.json": "a recommender, which fit-links wrote",
}


def find_manifest_name(directory: Location) -> str | None:
    """Return the name of the manifest in `directory`, or None if it has none."""
    for file_name in MANIFEST_DESCRIPTIONS:
        if directory.is_directory() and (directory / file_name).exists():
            return file_name
    return None


def get_version_token(directory: Location, file_name: str) -> object:
    """Return a value that changes when `directory` is replaced, or None if it is unreadable.

    `file_name` is the name of its manifest.
    """
    try:
        if not directory.is_local:
            committed = resolve_committed(directory)
            with (committed / file_name).open() as stream:
                return committed.path, stream.read(min(stream.size(), _MAX_MANIFEST_BYTES))
        status = os.stat(f"{directory.path}/{file_name}")  # much faster than reading it
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def retry_read_if_replaced[T](directory: Location, read: Callable[[], T]) -> T:
    """Return `read()`, retrying if it fails because `directory` was replaced meanwhile.

    Each file of a store or model is verified against its manifest. So a reader that encounters the
    files of a replacement fails, and never mixes two versions.
    """

    def get_version_tokens() -> list[object]:
        return [get_version_token(directory, file_name) for file_name in MANIFEST_DESCRIPTIONS]

    for _ in range(_MAX_READ_ATTEMPTS):
        initial_tokens = get_version_tokens()
        try:
            return read()
        except InputError, OSError:
            if get_version_tokens() == initial_tokens:
                raise
        log.info(f"{directory} was replaced meanwhile, so starting again")
    raise HitsparkError(
        f"{directory} was replaced {_MAX_READ_ATTEMPTS} times while it was being read; "
        "read a copy of it"
    )


def compute_checksum(content: dict[str, Any]) -> str:
    """Return the first 32 hexadecimal digits of the SHA-256 of `content` as key-sorted JSON."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class ManifestFormat:
    """A kind of stored directory, and the newest format version, which this code writes."""

    name: str  # such as "store", whose format name is "hitspark-store"
    version: int
    file_name: str
    repair_hint: str  # ends the message of a corruption error
    has_checksum: bool = False

    def require_manifest(self, directory: Location, creating_command: str) -> None:
        """Raise `InputError` unless `directory` has this format's manifest.

        The message names the directory's actual kind, or else suggests `creating_command`.
        """
        if not directory.exists():
            raise InputError(f"the {self.name} {directory} does not exist; check the path")
        if directory.is_directory() and (directory / self.file_name).exists():
            return
        if other_manifest := find_manifest_name(directory):
            raise InputError(
                f"{directory} is {MANIFEST_DESCRIPTIONS[other_manifest]}; "
                f"this needs {MANIFEST_DESCRIPTIONS[self.file_name]}"
            )
        raise InputError(
            f"{directory} is not a complete {self.name}, as it has no {self.file_name}; "
            f"run {creating_command}"
        )

    def write(self, directory: Location, content: dict[str, Any]) -> None:
        """Write the manifest atomically: the format header, followed by `content`."""
        header = {"format": f"hitspark-{self.name}", "format_version": self.version}
        header |= {"checksum": compute_checksum(content)} if self.has_checksum else {}
        with (directory / self.file_name).create_atomically() as stream:
            stream.write(json.dumps(header | content, indent=1).encode())

    def read[T](self, directory: Location, parse: Callable[[dict[str, Any]], T]) -> T:
        """Verify the manifest's format, version and checksum, and return `parse` of the rest."""
        try:
            content = json.loads(self.read_bytes(directory))
            name = content.pop("format")
            version = content.pop("format_version")
            if name != f"hitspark-{self.name}" or version < 1:
                raise KeyError(name)
            if version > self.version:
                raise InputError(
                    f"the {self.name} {directory} has format version {version}, newer than "
                    f"this hitspark reads ({self.version}); upgrade hitspark"
                )
            if self.has_checksum and content.pop("checksum") != compute_checksum(content):
                raise self.make_corruption_error(
                    directory, f"{self.file_name} does not match its checksum"
                )
            return parse(content)
        except InputError:
            raise
        except ValueError, KeyError, TypeError, AttributeError, RecursionError:
            raise self.make_corruption_error(
                directory, f"{self.file_name} is not a hitspark manifest"
            ) from None

    def read_bytes(self, directory: Location) -> bytes:
        """Return the manifest's raw bytes, up to `_MAX_MANIFEST_BYTES`."""
        with (directory / self.file_name).open() as stream:
            return stream.read(min(stream.size(), _MAX_MANIFEST_BYTES))

    def make_corruption_error(self, directory: Location, cause: str) -> InputError:
        """Return the error for a corrupt `directory`, with its `cause` and the repair hint."""
        return InputError(
            f"the {self.name} {directory} is damaged or incomplete ({cause}); {self.repair_hint}"
        )
