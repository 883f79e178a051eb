"""Setting samples aside for another thread."""

import numpy as np

from reflexd.core.stream import Chunk


class Pile:
    """Copies of a stream's chunks, end to end as bytes. It has no lock.

    Whoever joins and frees a list of small arrays holds the interpreter's lock for hundreds of
    microseconds, while a sample waits. Python also keeps the memory that a long list has taken.
    """

    def __init__(self, first: Chunk) -> None:
        t, x = first
        self._layout = t.dtype, x.dtype, x.shape[1:]
        self._t, self._x = bytearray(t.tobytes()), bytearray(x.tobytes())

    @property
    def nbytes(self) -> int:
        return len(self._t) + len(self._x)

    def add(self, chunk: Chunk, most_bytes: int) -> bool:
        """False if the pile has that size already, or holds another kind of samples."""
        t, x = chunk
        if len(self._x) >= most_bytes or (t.dtype, x.dtype, x.shape[1:]) != self._layout:
            return False
        self._t += t.tobytes()
        self._x += x.tobytes()
        return True

    def chunk(self) -> Chunk:
        """A view of it all. Nothing can be added afterwards."""
        t_type, x_type, row = self._layout
        x = np.frombuffer(self._x, x_type).reshape(-1, *row)
        return Chunk(np.frombuffer(self._t, t_type), x)
