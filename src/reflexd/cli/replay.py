"""reflexd replay"""

import argparse
from collections import Counter
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from reflexd.analysis.replay import Blanks, Player, Replayed
from reflexd.analysis.tsv import SignalTable, write_results
from reflexd.cli._files import add_file_arguments, takes_from
from reflexd.cli._progress import progress
from reflexd.config.rig import Rig, load_rig
from reflexd.config.triggers import thresholds
from reflexd.core.errors import InputError, listed, printable, suggest
from reflexd.core.files import replacing

_SHOWN = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rig", type=Path, metavar="RIG")
    add_file_arguments(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the tables")
    parser.add_argument(
        "--signals", nargs="*", metavar="STAGE", help="write only these stages' signals, or none"
    )


def run(args: argparse.Namespace) -> None:
    rig = load_rig(args.rig)
    take, *others = takes_from(args, rig)
    if others:
        raise InputError("replay takes one recording. For one file a source, write SOURCE=FILE.")
    player = Player(rig, take)
    known = player.result.infos
    blanks = {}
    for trigger in {t.signal: t for t in thresholds(rig.triggers).values()}.values():
        blanks[trigger.signal] = Blanks(known[trigger.stream].index(trigger.channel))
        player.observe(trigger.stream, blanks[trigger.signal])
    with ExitStack() as stack:
        for name in rig.stages if args.signals is None else dict.fromkeys(args.signals):
            if name not in known:
                raise InputError(f'--signals: there is no stage "{name}". {suggest(name, known)}')
            file = stack.enter_context(replacing(args.out / "signals" / f"{name}.tsv"))
            signals = SignalTable(file, known[name], take.start)
            player.observe(name, stack.enter_context(closing(signals)))
        result = player.play(partial(stack.enter_context(progress()), "replaying"))
    write_results(args.out, result)
    print(f"{take.name}: {take.stop - take.start:.1f} s replayed into {args.out}")
    _summarise(rig, result)
    for signal, blank in blanks.items():
        if blank.share > 0.5:
            print(
                f"  {signal} had no value for {blank.share:.0%} of the time. Check the source's "
                "units, and that the sensor was in use."
            )


def _summarise(rig: Rig, result: Replayed) -> None:
    for name in rig.triggers:
        fates = Counter(d.withheld for d in result.detections if d.name == name)
        sent = fates.pop(None, 0)
        withheld = listed(f"{count} {reason}" for reason, count in fates.items())
        print(f"  {name}: {sent} triggers; withheld: {withheld}")
    faults = [event for event in result.events if event.kind != "recovered"]
    for event in faults[:_SHOWN]:
        print(printable(f"  at {event.t or 0:.2f} s, {event.source}: {event.kind}: {event.detail}"))
    if len(faults) > _SHOWN:
        print(f"  and {len(faults) - _SHOWN} more faults in health.tsv")
