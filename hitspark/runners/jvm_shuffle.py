"""A shuffle through Spark, set up in about 12 calls to the JVM where `partitionBy` makes 60.

Those calls are a quarter of the cost of scheduling a step. This also avoids initializing Kryo twice
per task, which takes longer than transferring a few messages. Arrays travel in chunks that stay in
the CPU cache, so that neither the JVM nor pickle copies one whole.
"""

import pickle
import struct
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import numpy as np
from py4j.protocol import Py4JError
from pyspark import RDD, SparkContext, cloudpickle
from pyspark.serializers import NoOpSerializer, pack_long

_CHUNK_BYTES = 1 << 18
# The sender, the message's index and size, the buffer's index and size, and the chunk's offset.
_CHUNK_HEADER = struct.Struct("6q")


def shuffle_rdd[T](
    messages: RDD[tuple[int, T]],
    partition_count: int,
    pin: Callable[[RDD[Any]], RDD[Any]] = lambda rdd: rdd,
) -> RDD[T]:
    """Send each (partition index, item) of `messages` to that partition, and return the items.

    `pin` gives the receiving partitions their preferred locations.
    """
    context = messages.context
    # This uses PySpark's private API. If that differs, fall back to partitionBy.
    with suppress(Py4JError, AttributeError, TypeError):
        settings = tuple(context.environment.items()), tuple(context._python_includes or ())
        return _get_handles(context, partition_count, *settings).shuffle_messages(messages, pin)
    return pin(messages.partitionBy(partition_count, int)).values()


class _JvmHandles:
    """The JVM's classes and objects that are the same in every step."""

    def __init__(
        self, context: SparkContext, partition_count: int, environment: Any, includes: Any
    ) -> None:
        jvm: Any = context._jvm
        self._function_class = jvm.SimplePythonFunction
        self._python_rdd_class = jvm.PythonRDD
        self._pairwise_rdd_class = jvm.PairwiseRDD
        self._value_of_pair = jvm.PythonRDD.valueOfPair
        self._empty_list = jvm.java.util.ArrayList()
        self._partitioner = jvm.PythonPartitioner(partition_count, 0)
        # A stream retains its objects until a reset, and a merge has one stream for each spill.
        settings = jvm.SparkConf(False).set("spark.serializer.objectStreamReset", "8")
        self._java_serializer = jvm.org.apache.spark.serializer.JavaSerializer(settings)
        self._worker_arguments = (
            jvm.java.util.HashMap(dict(environment)),
            jvm.java.util.ArrayList(list(includes)),
            context.pythonExec,
            context.pythonVer,
        )

    def shuffle_messages[T](
        self, messages: RDD[tuple[int, T]], pin: Callable[[RDD[bytes]], RDD[bytes]]
    ) -> RDD[T]:
        """Shuffle `messages` as `RDD.partitionBy` would, with the cached JVM handles."""
        context = messages.context
        prepare_command = sys.modules[RDD.__module__]._prepare_for_python_RDD
        keyed: Any = messages.mapPartitionsWithIndex(_split_messages)
        task_spec = keyed.func, None, keyed._prev_jrdd_deserializer, NoOpSerializer()
        command, broadcast_variables, *_ = prepare_command(context, task_spec)
        function = self._function_class(
            bytearray(command),
            *self._worker_arguments,
            broadcast_variables or self._empty_list,
            context._javaAccumulator,
        )
        pairwise_rdd = self._pairwise_rdd_class(
            self._python_rdd_class(keyed._prev_jrdd.rdd(), function, False, False)
        )
        received = pairwise_rdd.asJavaPairRDD().partitionBy(self._partitioner)
        received.rdd().setSerializer(self._java_serializer)
        chunks: RDD[bytes] = RDD(self._value_of_pair(received), context, NoOpSerializer())
        return pin(chunks).mapPartitions(_join_messages)


_get_handles = lru_cache(4)(_JvmHandles)


def _split_messages(sender: int, messages: Iterable[tuple[int, Any]]) -> Iterator[bytes]:
    """Yield the alternating key and value byte strings that Spark's PairwiseRDD reads.

    A value is a `_CHUNK_HEADER` and a chunk of one buffer. A message's buffers are its large arrays
    and then its pickle.
    """
    for message_index, (receiver, item) in enumerate(messages):
        arrays = list[pickle.PickleBuffer]()
        pickled = cloudpickle.dumps(item, 5, partial(_extract_large_array, arrays))
        buffers = [*(array.raw() for array in arrays), memoryview(pickled)]
        message_header = sender, message_index, sum(map(len, buffers))
        for buffer_index, buffer in enumerate(buffers):
            for offset in range(0, len(buffer), _CHUNK_BYTES):
                header = _CHUNK_HEADER.pack(*message_header, buffer_index, len(buffer), offset)
                yield pack_long(int(receiver))
                yield header + buffer[offset : offset + _CHUNK_BYTES]


def _extract_large_array(arrays: list[pickle.PickleBuffer], array: pickle.PickleBuffer) -> bool:
    """Return True if `array` is small enough to stay in the pickle, or else add it to `arrays`."""
    is_small = array.raw().nbytes < _CHUNK_BYTES
    if not is_small:
        arrays.append(array)
    return is_small


def _join_messages(chunks: Iterable[bytes]) -> Iterator[Any]:
    """Yield each message as its last chunk arrives. Spark guarantees no order of `chunks`."""
    pending = defaultdict[tuple[int, int], dict[int, np.ndarray]](dict)
    received_bytes = Counter[tuple[int, int]]()
    for chunk in chunks:
        sender, index, message_size, buffer_index, size, offset = _CHUNK_HEADER.unpack_from(chunk)
        buffers = pending[key := (sender, index)]
        if buffer_index not in buffers:
            buffers[buffer_index] = np.empty(size, np.uint8)
        content = np.frombuffer(chunk, np.uint8, offset=_CHUNK_HEADER.size)
        buffers[buffer_index][offset : offset + len(content)] = content
        received_bytes[key] += len(content)
        if received_bytes[key] == message_size:
            *arrays, pickled = (buffer for _, buffer in sorted(pending.pop(key).items()))
            yield pickle.loads(pickled.data, buffers=arrays)
