"""Publishing a store at a user's path."""

import shutil

from hitspark.errors import InputError
from hitspark.filesystem.files import Location
from hitspark.filesystem.locks import acquire_writer_lock
from hitspark.filesystem.publish import AtomicOutput
from hitspark.store.store import STORE_FILE_PATTERN, STORE_MANIFEST_FILE, Store, open_store


def make_store_output(location: Location, overwrite: bool) -> AtomicOutput:
    """Return the atomic output for a store at `location`, which overwrites only a store's files."""

    def is_store_file(name: str) -> object:
        return STORE_FILE_PATTERN.fullmatch(name) or name.startswith(("derived/", "."))

    return AtomicOutput(location, overwrite, "a hitspark store", STORE_MANIFEST_FILE, is_store_file)


def copy_store(store: Store, location: Location, overwrite: bool) -> None:
    """Copy the files of `store` to `location` atomically, apart from its derived arrays."""
    output = make_store_output(location, overwrite)
    output.check_writable()
    with acquire_writer_lock(location), output.stage_write() as directory:
        names = filter(STORE_FILE_PATTERN.fullmatch, store.location.list_file_sizes())
        for name in sorted(names, key=STORE_MANIFEST_FILE.__eq__):  # the manifest is last
            (directory / name).parent.make_directory()
            with (
                (store.location / name).open() as source,
                (directory / name).create_atomically() as target,
            ):
                shutil.copyfileobj(source, target)
        if open_store(store.location) != store:
            raise InputError(f"the store {store.location} was replaced while it was copied")
