"""The encodings of shuffled messages, without Spark."""

import random

import numpy as np
import pyarrow as pa

from hitspark.runners.file_shuffle import FileShuffle
from hitspark.runners.jvm_shuffle import _CHUNK_BYTES, _join_messages, _split_messages


def test_messages_are_rebuilt_from_chunks_in_any_order():
    values = np.random.default_rng(0).random(_CHUNK_BYTES // 2 + 3)
    messages = {
        "empty": values[:0],
        "one chunk": values[: _CHUNK_BYTES // 8],
        "several chunks": values,
        "strided": values[::2],
        "two buffers": [values, -values],
        "arrow": pa.array(values),
        "long pickle": values.tolist(),
    }
    chunks = [
        chunk
        for sender in (0, 1)
        for chunk in list(_split_messages(sender, ((0, item) for item in messages.items())))[1::2]
    ]
    random.Random(0).shuffle(chunks)
    received = list(_join_messages(chunks))
    assert sorted(name for name, _ in received) == sorted(2 * list(messages))
    for name, content in received:
        np.testing.assert_array_equal(content, messages[name])
    assert dict(received)["several chunks"].flags.writeable


def test_steps_of_changing_size_reuse_two_files_for_each_sender(tmp_path):
    shuffle, inodes = FileShuffle(str(tmp_path)), set()
    for size in (90_000, 20_000, 10_000, 50_000, 70_000):
        arrays = [np.arange(size) + sender + size for sender in (0, 1)]
        spilled = [
            message
            for sender, array in enumerate(arrays)
            for _, message in shuffle.spill_messages(sender, iter([(0, array)]))
        ]
        np.testing.assert_array_equal(list(shuffle.restore_messages(0, iter(spilled))), arrays)
        files = list((tmp_path / str(shuffle.step)).iterdir())
        assert [file.stat().st_size for file in files] == [8 * size] * 2
        inodes |= {file.stat().st_ino for file in files}
        shuffle = shuffle.advance_step()
    assert len(inodes) == 4
    assert sum(path.is_file() for path in tmp_path.rglob("*")) == 4
