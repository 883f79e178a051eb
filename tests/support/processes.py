"""Running reflexd as its users do."""

import subprocess
import sys
import time
from contextlib import contextmanager

REFLEXD = [sys.executable, "-m", "reflexd"]


def reflexd(*args, code=0, timeout=240, **options):
    """Run one command to its end, and check how it exited."""
    done = subprocess.run(
        [*REFLEXD, *map(str, args)], capture_output=True, text=True, timeout=timeout, **options
    )
    assert done.returncode == code, f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    assert "Traceback" not in done.stderr, done.stderr
    return done


@contextmanager
def background(*args, **options):
    """Keep a command running for the length of the block."""
    process = subprocess.Popen([*REFLEXD, *map(str, args)], **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.communicate(timeout=20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.communicate()


def wait_until(condition, what="the condition", timeout=60):
    """Return the condition's first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return value
