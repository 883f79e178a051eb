"""reflexd keys"""

import argparse
import json
import re
from pathlib import Path

from reflexd.client.keys import Key
from reflexd.core.errors import InputError

_RIGHTS = {
    "listener": "may subscribe and read the status",
    "controller": "may also count as a live controller, acknowledge, mark and disarm",
    "operator": "may also arm, record and reload",
}
_NAME = re.compile(r"\w[\w-]{0,63}", re.ASCII)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="where the key files go")
    for role, rights in _RIGHTS.items():
        parser.add_argument(
            f"--{role}", action="append", default=[], metavar="NAME", help=f"a key that {rights}"
        )
    parser.epilog = (
        "Makes DIR/daemon.key and DIR/NAME.key where they are missing, replaces none, and prints "
        "the lines for the rig. Each option may be repeated."
    )


def run(args: argparse.Namespace) -> None:
    roles = {role: getattr(args, role) for role in _RIGHTS}
    _check([name for names in roles.values() for name in names])
    own = args.folder.absolute() / "daemon.key"
    daemon = _key_at(own, None).public
    lines = [
        "# Put this in the rig's [publish] table. Give each client its own NAME.key, and keep",
        "# daemon.key on the daemon's machine.",
        f"key = {json.dumps(str(own), ensure_ascii=False)}",
    ]
    for role, names in roles.items():
        for name in names:
            key = _key_at(args.folder / f"{name}.key", daemon)
            lines.append(f'{role}s.{name} = "{key.public}"')
    print("\n".join(lines))


def _check(names: list[str]) -> None:
    if not names:
        raise InputError("name at least one client, like: reflexd keys keys --controller exo")
    for name in names:
        if not _NAME.fullmatch(name) or name.lower() == "daemon":
            raise InputError(
                f'{name!r} cannot name a key. Use letters, digits, _ and -, and not "daemon".'
            )
        if names.count(name) > 1:
            raise InputError(f'"{name}" is named twice. Give each key one role.')


def _key_at(path: Path, daemon: str | None) -> Key:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            Key.new(daemon).write(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another folder.") from None
    key = Key.read(path)
    if key.daemon != (daemon or key.public):
        raise InputError(f"{path} belongs with another daemon.key. Move it away, and try again.")
    return key
