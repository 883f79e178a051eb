"""Windows. `posix` says what each name is for."""

import sys

assert sys.platform == "win32"

import ctypes
import io
import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from ctypes import wintypes
from pathlib import Path
from typing import Any

TERMINATION = (signal.SIGTERM, signal.SIGBREAK)
DETACHED: dict[str, Any] = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
HELPER = DETACHED
BINARY = os.O_BINARY
REUSE_ADDRESS = False
"""Here it would let a second server take a port that is in use."""

_KERNEL = ctypes.WinDLL("kernel32")
_KERNEL.CreateJobObjectW.restype = _KERNEL.OpenProcess.restype = wintypes.HANDLE
_THIS_PROCESS = wintypes.HANDLE(-1)

_POWER_THROTTLING, _EXECUTION_SPEED, _IGNORE_TIMER_RESOLUTION = 4, 0x1, 0x4
_CTRL_CLOSE_EVENT, _CTRL_SHUTDOWN_EVENT = 2, 6
_CLOSING_S = 20
_EXTENDED_LIMITS, _KILL_ON_JOB_CLOSE = 9, 0x2000
_PROCESS_SET_QUOTA, _PROCESS_TERMINATE = 0x100, 0x1
_REPLACE_S = 2.0


class _JobLimits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of which only the flags are used."""

    _fields_ = (
        ("times", ctypes.c_int64 * 2),
        ("flags", wintypes.DWORD),
        ("working_set", ctypes.c_size_t * 2),
        ("processes", wintypes.DWORD),
        ("affinity", ctypes.c_size_t),
        ("classes", wintypes.DWORD * 2),
        ("io", ctypes.c_uint64 * 6),
        ("memory", ctypes.c_size_t * 4),
    )


def prepare_process() -> None:
    # Otherwise every timed wait lasts until the next tick of 15.6 ms.
    ctypes.WinDLL("winmm").timeBeginPeriod(1)
    # Windows 11 would take that back, and slow the process down, while its window is hidden.
    never = (wintypes.ULONG * 3)(1, _EXECUTION_SPEED | _IGNORE_TIMER_RESOLUTION, 0)
    with suppress(AttributeError):
        _KERNEL.SetProcessInformation(_THIS_PROCESS, _POWER_THROTTLING, never, ctypes.sizeof(never))
    # Into a file or a pipe, Python would write the local code page, which is no valid TOML or JSON.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")


def favour_process() -> None:
    _KERNEL.SetPriorityClass(_THIS_PROCESS, subprocess.HIGH_PRIORITY_CLASS)


def take_realtime_priority(priority: int) -> bool:
    """The high class stands in. The real-time one would outrank the drivers that bring samples."""
    return bool(_KERNEL.SetPriorityClass(_THIS_PROCESS, subprocess.HIGH_PRIORITY_CLASS))


def give_way() -> None:
    _KERNEL.SetPriorityClass(_THIS_PROCESS, subprocess.BELOW_NORMAL_PRIORITY_CLASS)


def wake_gently() -> None:
    this_thread = wintypes.HANDLE(-2)
    _KERNEL.SetThreadPriorityBoost(this_thread, True)  # True turns the boost off.


def limit_spare_memory() -> None:
    """Windows' allocator needs no telling."""


def memory_trimmer() -> Callable[[], object] | None:
    return None


def handle_signals(loop: Any, stop: Callable[[str], object], reload: Callable[[], object]) -> None:
    """No signal asks for a reload. A handler runs when the loop next wakes."""

    def handler(number: int, _: object) -> None:
        with suppress(RuntimeError):  # The loop has ended already.
            loop.call_soon_threadsafe(stop, signal.Signals(number).name)

    signal.signal(signal.SIGINT, handler)
    on_termination(handler)


def on_termination(handler: Callable[[int, Any], object]) -> None:
    for number in TERMINATION:
        signal.signal(number, handler)
    _KERNEL.SetConsoleCtrlHandler(_on_console_event, True)


@ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)
def _on_console_event(event: int) -> bool:
    """When the window is closed, the process lives only until this returns, or a few seconds."""
    if event not in (_CTRL_CLOSE_EVENT, _CTRL_SHUTDOWN_EVENT):
        return False
    signal.raise_signal(signal.SIGBREAK)
    time.sleep(_CLOSING_S)
    return True


@contextmanager
def tied_process(command: Sequence[str], **options: Any) -> Iterator[subprocess.Popen]:
    job = wintypes.HANDLE(_KERNEL.CreateJobObjectW(None, None))
    try:
        limits = _JobLimits(flags=_KILL_ON_JOB_CLOSE)
        size = ctypes.sizeof(limits)
        _KERNEL.SetInformationJobObject(job, _EXTENDED_LIMITS, ctypes.byref(limits), size)
        with subprocess.Popen(command, **DETACHED, **options) as process:
            rights = _PROCESS_SET_QUOTA | _PROCESS_TERMINATE
            handle = wintypes.HANDLE(_KERNEL.OpenProcess(rights, False, process.pid))
            _KERNEL.AssignProcessToJobObject(job, handle)
            _KERNEL.CloseHandle(handle)
            yield process
    finally:
        _KERNEL.CloseHandle(job)


def command_line(words: Sequence[str]) -> str:
    return subprocess.list2cmdline(words)


def device_name(path: Path) -> Path | None:
    found = re.fullmatch(r"(?:\\\\\.\\)?(COM\d+):?\\?", str(path), re.IGNORECASE)
    return Path(found[1].upper()) if found else None


def write_at(descriptor: int, data: memoryview, offset: int) -> int:
    os.lseek(descriptor, offset, os.SEEK_SET)
    return os.write(descriptor, data)


def is_deleted(descriptor: int) -> bool:
    return False  # An open file cannot be.


def replace_file(new: Path, old: Path) -> None:
    """That is refused while a reader has either file open, as a virus scanner briefly does."""
    deadline = time.monotonic() + _REPLACE_S
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            new.replace(old)
            return
        time.sleep(0.02)
    new.replace(old)


def link_file(link: Path, target: Path, needed: bool = True) -> None:
    """A symbolic link needs a privilege, and a hard one needs both names on one drive."""
    for make in (link.symlink_to, link.hardlink_to):
        with suppress(OSError):
            make(target)
            if link.exists():
                return
    if needed:
        shutil.copyfile(target, link)


def lock_file(path: Path) -> int:
    raise NotImplementedError("only ipc:// endpoints are locked, and Windows has none")
