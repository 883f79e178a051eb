"""A preallocated ring buffer whose newest samples are always contiguous."""

import numpy as np

from reflexd.core.stream import Array, Chunk


class Ring:
    """The last `capacity` samples. Each is stored twice, so a read is a view and never a copy."""

    def __init__(self, capacity: int, channels: int) -> None:
        self.capacity = capacity
        self.written = 0
        """Samples pushed since the last `clear`."""
        self._t = np.zeros(2 * capacity)
        self._x = np.zeros((2 * capacity, channels))

    def __len__(self) -> int:
        return min(self.written, self.capacity)

    def clear(self) -> None:
        self.written = 0

    def push(self, t: Array, x: Array) -> None:
        capacity, count = self.capacity, len(t)
        if count > capacity:
            self.written += count - capacity
            t, x, count = t[-capacity:], x[-capacity:], capacity
        start = self.written % capacity
        stop = start + count
        self.written += count
        for store, new in ((self._t, t), (self._x, x)):
            store[start:stop] = new
            if stop <= capacity:
                store[start + capacity : stop + capacity] = new
            else:
                store[start + capacity :] = new[: capacity - start]
                store[: stop - capacity] = new[capacity - start :]

    def latest(self, count: int) -> Chunk:
        """The newest `count` samples, oldest first. The view lasts until the next `push`."""
        if count > len(self):
            raise ValueError(f"asked for {count} samples, but the ring holds {len(self)}")
        stop = self.written % self.capacity + self.capacity
        return Chunk(self._t[stop - count : stop], self._x[stop - count : stop])
