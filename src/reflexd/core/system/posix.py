"""Linux and macOS."""

import sys

assert sys.platform != "win32"

import ctypes
import fcntl
import os
import shlex
import signal
import struct
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

TERMINATION = (signal.SIGTERM,)
"""The signals, other than Ctrl-C, that ask a program to end."""
DETACHED: dict[str, Any] = {"start_new_session": True}
"""Options for a child that does not get our Ctrl-C, so that we can end things in order."""
HELPER: dict[str, Any] = {"process_group": 0}
"""The same, for a child that gives way to us. Linux weighs priorities only within a session."""
BINARY = 0
"""The flag that keeps `os.open` from translating line ends."""
REUSE_ADDRESS = True
"""Whether a server needs SO_REUSEADDR to get its port back at once after a restart."""

_NICENESS = 5
"""Any more, and a busy machine would starve the process just when it is wanted."""
_LONG_SLICE_NS = 10_000_000
"""From Linux 6.12 on, a thread that wakes takes the core at once from one with a longer slice.

Niceness alone makes it wait for some milliseconds. Older kernels ignore the request.
"""
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274} if sys.maxsize > 2**32 else {}
"""The system call's number. Few C libraries offer it by name."""
_SCHED_ATTR = struct.Struct("IIQiIQQQ")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LARGE_BYTES = 256 << 10

_TIE_TO_PARENT = """
import ctypes, os, signal, sys
PR_SET_PDEATHSIG = 1
ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGTERM)
if os.getppid() == int(sys.argv[1]):  # Otherwise the parent has died already.
    os.execvp(sys.argv[2], sys.argv[2:])
"""
"""Becomes the command, which then gets SIGTERM when its parent dies.

A `preexec_fn` would run Python in a fork of this process, which can deadlock once ZeroMQ or JAX
has started threads.
"""


def prepare_process() -> None:
    """Each of our programs calls this first. Here the timer and the encodings need nothing."""


def favour_process() -> None:
    """Take what priority any user may have. Here that is none."""


def take_realtime_priority(priority: int) -> bool:
    """False if that is not allowed. Threads that start later inherit it, a library's too."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
            return True
    return False


def give_way() -> None:
    """Lower this process's priority. Call it before any thread starts, as each inherits it."""
    with suppress(OSError):
        os.nice(_NICENESS)
    wake_gently()
    if sys.platform == "linux" and (call := _SCHED_SETATTR.get(os.uname().machine)):
        niceness = os.getpriority(os.PRIO_PROCESS, 0)
        fields = (_SCHED_ATTR.size, os.SCHED_BATCH, 0, niceness, 0, _LONG_SLICE_NS, 0, 0)
        ctypes.CDLL(None).syscall(call, 0, _SCHED_ATTR.pack(*fields), 0)


def wake_gently() -> None:
    """From now on, this thread never pushes another off its core when it wakes."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def limit_spare_memory() -> None:
    """For a process that runs for days. Call it before any thread starts."""
    if memory_trimmer():
        mallopt = ctypes.CDLL(None).mallopt
        # Left alone, both limits grow to the largest block that was ever freed.
        mallopt(_M_TRIM_THRESHOLD, _LARGE_BYTES)
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        # Otherwise threads get a heap each, and each heap keeps something of its worst moment.
        mallopt(_M_ARENA_MAX, 2)


def memory_trimmer() -> Callable[[], object] | None:
    """A function that hands freed memory back, where the allocator is glibc's and would keep it."""
    libc = ctypes.CDLL(None)
    return (lambda: libc.malloc_trim(0)) if hasattr(libc, "malloc_trim") else None


def handle_signals(loop: Any, stop: Callable[[str], object], reload: Callable[[], object]) -> None:
    """Call these on an asyncio loop, when the system asks a service to stop or to reload.

    `stop` is told the signal's name. It also takes those that would end us without a word.
    """
    silent = (signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM, signal.SIGXCPU)
    for number in (signal.SIGINT, *TERMINATION, *silent):
        loop.add_signal_handler(number, stop, number.name)
    loop.add_signal_handler(signal.SIGHUP, reload)


def on_termination(handler: Callable[[int, Any], object]) -> None:
    signal.signal(signal.SIGTERM, handler)


@contextmanager
def tied_process(command: Sequence[str], **options: Any) -> Iterator[subprocess.Popen]:
    """A child that the system ends if we die. macOS has no means to."""
    if sys.platform == "linux":
        command = [sys.executable, "-I", "-S", "-c", _TIE_TO_PARENT, str(os.getpid()), *command]
    with subprocess.Popen(command, **DETACHED, **options) as process:
        yield process


def command_line(words: Sequence[str]) -> str:
    """As the user would type it."""
    return shlex.join(words)


def device_name(path: Path) -> Path | None:
    """The plain name of a serial port that is no file, and so lies in no folder."""
    return None


def write_at(descriptor: int, data: memoryview, offset: int) -> int:
    return os.pwrite(descriptor, data, offset)


def is_deleted(descriptor: int) -> bool:
    return os.fstat(descriptor).st_nlink == 0


def replace_file(new: Path, old: Path) -> None:
    new.replace(old)


def link_file(link: Path, target: Path, needed: bool = True) -> None:
    """Make `target` readable as `link`. One that may not be `needed` is never worth a copy."""
    link.symlink_to(target)


def lock_file(path: Path) -> int:
    """Open it for its owner and group, and lock it. Raises `BlockingIOError` if it is taken."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o660)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor
