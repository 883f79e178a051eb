"""The client for a controller on asyncio."""

import asyncio
import inspect
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import Self, TypeVar

from reflexd.client.guard import Trigger
from reflexd.client.link import Link

T = TypeVar("T")


class AsyncClient(Link):
    """`Client` for asyncio, with the same arguments and the same guards.

        async with AsyncClient(on_unsafe=exoskeleton.relax) as triggers:
            async for trigger in triggers:
                await exoskeleton.assist(**trigger.values)

    The handlers run on the event loop and may be coroutines. A blocked loop delays them.
    """

    async def __aenter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        self._woken = asyncio.Event()
        self._handlers: set[asyncio.Task[None]] = set()
        self._start()
        try:
            await self._wait(self._connected, self._connect_timeout_s)
            self._check_connection()
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def __aiter__(self) -> AsyncIterator[Trigger]:
        while trigger := await self.receive():
            yield trigger

    async def receive(self, timeout_s: float | None = None) -> Trigger | None:
        """The next trigger, or None after the timeout or once closed."""
        return await self._wait(self._take, timeout_s)

    async def wait_ready(self, timeout_s: float | None = None) -> bool:
        """Wait until the daemon is armed and healthy."""
        return bool(await self._wait(lambda: self.ready, timeout_s))

    async def close(self) -> None:
        """Calls `on_unsafe("closed")`, waits for the handlers, and ends the loop."""
        await asyncio.to_thread(self._stop)
        if asyncio.current_task() not in self._handlers:
            await asyncio.gather(*self._handlers)
            self._raise_failure()

    async def _wait(self, look: Callable[[], T], timeout_s: float | None) -> T | None:
        with self._attending(), suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not self._closing:
                    if found := look():
                        return found
                    self._woken.clear()
                    await self._woken.wait()
        if self._closing:
            await self.close()
        return None

    def _wake(self) -> None:
        with suppress(RuntimeError):  # The loop is gone, and nobody waits.
            self._loop.call_soon_threadsafe(self._woken.set)

    def _call(self, handler: Callable[..., object], *arguments: object) -> None:
        self._loop.call_soon_threadsafe(self._spawn, handler, arguments)

    def _spawn(self, handler: Callable[..., object], arguments: tuple[object, ...]) -> None:
        async def handle() -> None:
            try:
                if inspect.isawaitable(result := handler(*arguments)):
                    await result
            except Exception as error:
                self._fail(error)

        task = self._loop.create_task(handle())
        self._handlers.add(task)
        task.add_done_callback(self._handlers.discard)
