"""The rig reference, from the schema: python -m reflexd.config.reference > docs/rig.md"""

import inspect
import json
import types
import typing
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from reflexd.config import rig
from reflexd.config.publish import PublishSettings
from reflexd.config.registry import DRIVERS, STAGES, driver_class, stage_class
from reflexd.config.triggers import FusionSettings, ThresholdSettings, TriggerSettings
from reflexd.core.driver import SourceSettings
from reflexd.core.stage import StageSettings
from reflexd.core.stream import MAX_CHANNELS, MAX_RATE_HZ

_PLAIN = {bool: "true or false", int: "integer", float: "number", str: "text", Path: "path"}
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}

_OPENING = f"""\
# Rig reference

Every key of a rig file, generated from the schema. [Running a rig](running.md) is the guide.

A rig is TOML, and begins with `version = {rig.RIG_VERSION}`. An unknown key is an error. Paths
start at the rig file. Channel names match regardless of case, padding dots and an `EEG ` prefix.
A list of names may be a single name without brackets.

Limits: {rig.MAX_SOURCES} sources, {rig.MAX_STAGES} stages and {rig.MAX_TRIGGERS} triggers in 1 MiB,
and {MAX_CHANNELS} channels at {MAX_RATE_HZ:g} Hz in a stream.
"""


def reference() -> str:
    parts = [_OPENING, "## `[sources.NAME]`\n", _table(SourceSettings)]
    for name in DRIVERS:
        parts += _variant(f'driver = "{name}"', driver_class(name), SourceSettings)
    parts += ["## `[stages.NAME]`\n", _table(StageSettings)]
    for name in STAGES:
        parts += _variant(f'kind = "{name}"', stage_class(name), StageSettings)
    parts += ["## `[triggers.NAME]`\n", _table(TriggerSettings)]
    for title, model in (("A threshold", ThresholdSettings), ("A fusion", FusionSettings)):
        parts += [f"### {title}\n", f"{model.__doc__}\n", _table(model, TriggerSettings)]
    parts += ["## `[publish]`\n", _table(PublishSettings), "## `[record]`\n"]
    return "\n".join([*parts, _table(rig.RecordSettings)]).rstrip()


def _variant(title: str, implementation: Any, base: type[BaseModel]) -> list[str]:
    about = inspect.cleandoc(implementation.__doc__ or "")
    return [f"### `{title}`\n", f"{about}\n", _table(implementation.Settings, base)]


def _table(model: type[BaseModel], base: type[BaseModel] | None = None) -> str:
    rows = _rows(model, base.model_fields if base else ())
    return "| Key | Value | Default | Meaning |\n|---|---|---|---|\n" + "".join(rows)


def _rows(model: type[BaseModel], shown: Collection[str], prefix: str = "") -> Iterator[str]:
    model.model_rebuild()
    for name, field in model.model_fields.items():
        key, kind = f"{prefix}{field.alias or name}", field.annotation
        if name in shown:
            continue
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            yield from _rows(kind, (), f"{key}.")
            continue
        meaning = " ".join((field.description or "").split()).replace("|", r"\|")
        yield f"| `{key}` | {_value(kind, field.metadata)} | {_default(field)} | {meaning} |\n"


def _value(kind: Any, limits: Collection[Any] = ()) -> str:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Annotated:
        return _value(arguments[0], arguments[1:])
    if origin in (typing.Union, types.UnionType):
        return " or ".join(_value(one, limits) for one in arguments if one is not type(None))
    if origin is typing.Literal:
        return ", ".join(f"`{json.dumps(option)}`" for option in arguments)
    if origin is tuple:
        return "list" if ... in arguments else f"list of {len(arguments)}"
    bounds = [
        f"{sign} {getattr(limit, name):.12g}"
        for limit in limits
        for name, sign in _BOUNDS.items()
        if hasattr(limit, name)
    ]
    return f"{_PLAIN.get(kind, 'table')} {', '.join(bounds)}".strip()


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default_factory or field.default in (None, ()):
        return ""
    return f"`{json.dumps(field.default, ensure_ascii=False, default=str)}`"


if __name__ == "__main__":
    print(reference())
