"""The one way in which kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.runtime import rtsys


def kernel(signature: str, **options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile at import for one signature, so that nothing can compile on the sample path.

    The machine code is cached where numba finds a writable directory. Pass `nogil=True` for a
    kernel that runs longer than about 50 µs: for a shorter one, winning the GIL back costs more.
    Kernels must keep NaN meaningful, so pass `fastmath=VECTORISE` and never `fastmath=True`.
    """

    def compile_now(function: Callable[..., Any]) -> Callable[..., Any]:
        settings: dict[str, Any] = {"error_model": "numpy", **options}
        try:
            dispatcher = numba.njit(cache=True, **settings)(function)
            _load_without_the_compiler(dispatcher)
            dispatcher.compile(signature)
        except (RuntimeError, OSError):  # Nowhere to cache: a read-only install with no home.
            return numba.njit(signature, **settings)(function)
        dispatcher.disable_compile()
        return dispatcher

    return compile_now


def _load_without_the_compiler(dispatcher: Any) -> None:
    """Before it looks in its cache, numba sets up its whole compiler: half a second at each start.

    Cached code needs only the memory runtime. With a numba whose inside differs, nothing changes.
    """
    with suppress(AttributeError):
        cache = dispatcher._cache
        guarded, load = cache._guard_against_spurious_io_errors, cache._load_overload

        def load_overload(signature: Any, context: Any) -> Any:
            rtsys.initialize(context)
            with guarded():
                return load(signature, context)

        cache.load_overload = load_overload


VECTORISE = {"reassoc", "contract", "nsz"}
