"""Loading liblsl, and keeping it on this machine."""

import atexit
import os
import tempfile
from pathlib import Path
from types import ModuleType

from reflexd.core.errors import InputError

# KnownPeers makes discovery ask every port: a query to one reaches only one outlet.
_LOOPBACK = """\
[ports]
IPv6 = disable
PortRange = 64
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}
[tuning]
MulticastMinRTT = 0.02
UnicastMinRTT = 0.1
[log]
level = -3
"""


def load() -> ModuleType:
    """Import pylsl, or say how to get the library under it."""
    try:
        import pylsl
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            "LSL needs the liblsl library, which pylsl could not load on this platform. Install "
            "it from https://github.com/sccn/liblsl/releases (or `conda install -c conda-forge "
            "liblsl`), and set PYLSL_LIB to the library file."
        ) from error
    return pylsl


def confine_to_loopback(session: str = "default") -> None:
    """Make this process and its children look for streams on 127.0.0.1 alone.

    It must precede any use of liblsl. Streams are visible only within their `session`.
    """
    descriptor, name = tempfile.mkstemp(prefix="reflexd-lsl-", suffix=".cfg")
    with os.fdopen(descriptor, "w") as file:
        file.write(_LOOPBACK.format(session=session))
    atexit.register(Path(name).unlink, missing_ok=True)
    os.environ["LSLAPICFG"] = name
