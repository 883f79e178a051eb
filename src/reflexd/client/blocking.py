"""The client for a controller with a loop of its own."""

from collections.abc import Callable, Iterator
from typing import Self, TypeVar

from reflexd.client.guard import Trigger
from reflexd.client.link import Link

T = TypeVar("T")


class Client(Link):
    """Hands over fresh triggers from an armed and healthy daemon, each once.

        with Client(on_unsafe=exoskeleton.relax) as triggers:
            for trigger in triggers:
                exoskeleton.assist(**trigger.values)

    The handlers run on the client's own thread, so they are on time even while the loop is busy.
    If one raises, the client closes and the exception comes out of the loop.
    """

    def __enter__(self) -> Self:
        """Returns after the first heartbeat. Raises `Unavailable` if none comes."""
        self._start()
        try:
            self._wait(self._connected, self._connect_timeout_s)
            self._check_connection()
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Trigger]:
        while trigger := self.receive():
            yield trigger

    def receive(self, timeout_s: float | None = None) -> Trigger | None:
        """The next trigger, or None after the timeout or once closed. With 0, it only looks."""
        return self._wait(self._take, timeout_s)

    def wait_ready(self, timeout_s: float | None = None) -> bool:
        """Wait until the daemon is armed and healthy."""
        return bool(self._wait(lambda: self.ready, timeout_s))

    def close(self) -> None:
        """Calls `on_unsafe("closed")`, and ends the loop. Safe from any thread."""
        self._stop()
        self._raise_failure()

    def _wait(self, look: Callable[[], T], timeout_s: float | None) -> T | None:
        with self._attending(), self._changed:
            found = self._changed.wait_for(lambda: self._closing or look(), timeout_s)
            if not self._closing:
                return found  # type: ignore[return-value]
        self.close()
        return None
