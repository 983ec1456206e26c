"""Thread safety of `cached_property`."""

import threading
from concurrent.futures import ThreadPoolExecutor

from hitspark.lazy import cached_property


def test_racing_threads_get_the_same_cached_value():
    barrier = threading.Barrier(2, timeout=60)

    class Owner:
        @cached_property
        def value(self):
            barrier.wait()  # both threads compute before either stores
            return object()

    owner = Owner()
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: owner.value, range(2))
    assert first is second is owner.value
