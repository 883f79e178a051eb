"""reflexd check"""

import argparse
import os
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from reflexd.config.registry import driver_class
from reflexd.config.rig import Rig, parse_rig
from reflexd.core.contract import RETRAIN
from reflexd.core.errors import InputError, Unavailable, listed, printable
from reflexd.core.stream import StreamInfo
from reflexd.core.text import read_toml
from reflexd.daemon.engine import Engine, Hooks
from reflexd.daemon.engine.runner import StageNode
from reflexd.daemon.sockets import Sockets

_GOVERNOR = Path("/sys/devices/system/cpu/cpu0/cpufreq/scaling_governor")

Finding = tuple[bool, str]
"""Whether all is well, and the line to print."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rig", type=Path, metavar="RIG", help="a rig or a protocol file")
    parser.add_argument("--offline", action="store_true", help="do not look for the sources")


def run(args: argparse.Namespace) -> None:
    tables, text = read_toml(args.rig)
    if "blocks" in tables:
        from reflexd.stimulus.wiring import check_protocol

        print("\n".join(map(printable, check_protocol(args.rig))))
        return
    warnings = 0
    for well, line in _findings(parse_rig(tables, args.rig, text), args.offline):
        print(printable(f"{'ok' if well else 'warning':<8}{line}"), flush=True)
        warnings += not well
    print(f"{args.rig} is valid" + (f", with {warnings} to see to." if warnings else "."))


def _findings(rig: Rig, offline: bool) -> Iterator[Finding]:
    untrained = [
        name
        for name, stage in rig.stages.items()
        if stage.needs_model and not Path(getattr(stage, "model", "")).exists()
    ]
    for name in untrained:
        yield False, f"stage {name} has no model yet, and the rig cannot run without. {RETRAIN}"
    buildable = {n: s for n, s in rig.stages.items() if rig.upstream([n]).isdisjoint(untrained)}
    engine = Engine(replace(rig, stages=buildable), Hooks(lambda _: None, lambda *_: None))
    for name in rig.sources:
        info = yield from _probe(rig, name, offline)
        if info:
            engine.attach(name, info)
    for name, node in engine.nodes.items():
        if isinstance(node, StageNode):
            stage = node.stage
            timing = f"delay {stage.delay_s * 1000:.0f} ms, warm-up {stage.warmup_s:.1f} s"
            yield True, f"stage {name}: {timing}; outputs {listed(node.info.channels)}"
            if getattr(getattr(stage, "contract", None), "demo_only", False):
                yield False, f"stage {name}: its model is for the demo only. {RETRAIN}"
    yield from _machine(rig)


def _probe(rig: Rig, name: str, offline: bool) -> Generator[Finding, None, StreamInfo | None]:
    settings = rig.sources[name]
    with rig.at(f"sources.{name}"):
        driver = driver_class(settings.driver)(settings, lambda *_: None)
        info = None
        try:
            with closing(driver):
                info = None if offline else driver.connect()
        except Unavailable as error:
            yield False, f"source {name} is absent, so what it feeds is unchecked: {error}"
        if info:
            rate = f"{len(info.channels)} channels at {info.rate_hz:g} Hz"
            yield True, f'source {name}: "{info.name}", {rate if info.rate_hz else "markers"}'
        for warning in driver.diagnose():  # Only now: opening a port may have mended its settings.
            yield False, f"source {name}: {warning}"
    return info


def _machine(rig: Rig) -> Iterator[Finding]:
    try:
        Sockets(rig.publish).close()
    except InputError as error:
        yield False, f"publish.{error}"
    else:
        yield True, f"endpoints are free: {listed(rig.publish.endpoints.values())}"
    if (os.cpu_count() or 1) < 2:
        yield False, "one core is shared by the daemon, LSL and every subscriber. Use two or more."
    if _GOVERNOR.exists() and _GOVERNOR.read_text().strip() != "performance":
        yield (
            False,
            (
                "the CPU slows down when idle, which adds latency. "
                "Run: sudo cpupower frequency-set -g performance"
            ),
        )
