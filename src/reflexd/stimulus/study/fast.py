"""A simulated session as fast as it can be computed.

The stages, calibrations, feedback and files are a live session's. The daemon, its sockets and the
screen are left out, and the newest sample stands in for the clock.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass

from reflexd.core.errors import InputError
from reflexd.core.files import write_atomically
from reflexd.core.fitting import Job
from reflexd.core.stream import Chunk, Event, join_chunks
from reflexd.drivers.simulator.participant import Participant
from reflexd.engine import Engine, Hooks
from reflexd.engine.nodes import Faults
from reflexd.formats.xdf.writer import Encoder
from reflexd.stimulus.protocol.load import Protocol
from reflexd.stimulus.protocol.plan import Step
from reflexd.stimulus.protocol.rig import rig_builder, streams_of
from reflexd.stimulus.protocol.schema import CueBlock, FeedbackBlock
from reflexd.stimulus.protocol.validate import check_plan, check_streams
from reflexd.stimulus.session.blocks import FeedbackActivity
from reflexd.stimulus.session.session import SessionOutcome
from reflexd.stimulus.session.simulated import simulation_of
from reflexd.stimulus.session.store import Attempt, FeedbackRow, Log, SessionOptions, plan_of
from reflexd.stimulus.session.visit import Visit

_CHUNK_S = 0.04
_UNWATCHED_CHUNK_S = 1.0
_WARM_UP_S = 4.0
_TICK_S = 1e-6


def run_fast(
    protocol: Protocol,
    options: SessionOptions,
    say: Callable[[str], None],
    stop: threading.Event,
    visit: Visit,
) -> SessionOutcome:
    if any(isinstance(block, CueBlock) for _, block in protocol.walk()):
        raise InputError("--fast cannot run cue blocks. Use --headless in its place.")
    session = _FastSession(protocol, options, visit)
    files, state = session.files, session.state
    failure = None
    with session.stack:
        session.begin()
        try:
            for step in session.plan:
                if stop.is_set():
                    break
                session.run(step)
            else:
                state.finished = True
        except InputError as error:
            failure = error
    state.runs[-1]["ended"] = "at the last block" if state.finished else "early"
    files.save(state)
    say(f"Participant {state.participant}: simulated {session.t / 60:.1f} min.")
    return SessionOutcome(files, state.session, True, state.finished, failure)


@dataclass
class _Tap:
    """Collects one stage's output in the form in which the daemon would publish it."""

    name: str
    channels: tuple[str, ...]
    messages: list[tuple[str, dict[str, object]]]

    def feed(self, chunk: Chunk, faults: Faults) -> None:
        if len(chunk.t):
            values = dict(zip(self.channels, chunk.x.T.tolist(), strict=True))
            faulty = (
                []
                if faults is None
                else [c for c, f in zip(self.channels, faults, strict=True) if f]
            )
            self.messages.append(
                (self.name, {"t": chunk.t.tolist(), "values": values, "faults": faulty})
            )

    def restart(self) -> None:
        pass

    def silence(self, t: float) -> None:
        pass


class _FastSession:
    def __init__(self, protocol: Protocol, options: SessionOptions, visit: Visit) -> None:
        self.files, self.state = visit.enrol(protocol, options)
        self.plan = plan_of(protocol, self.state)
        self.stack, self.t = ExitStack(), 0.0
        builder = rig_builder(protocol, options.rig)
        check_plan(builder, self.plan)
        self._participant = Participant(simulation_of(builder, self.state), ("eeg",))
        self._participant.learn_as(visit.learner)
        self._info = self._participant.streams["eeg"]
        self._builder = builder.simulated({"driver": "lsl", "name": self._info.name})
        self._protocol, self._visit = protocol, visit
        self._calibration = visit.calibration(self._builder, self.files, self.state, self.plan)
        self._messages: list[tuple[str, dict[str, object]]] = []
        self._unwritten: list[Chunk] = []
        self._build()
        check_streams(self._builder, {name: node.info for name, node in self._engine.nodes.items()})

    def begin(self) -> None:
        files, state = self.files, self.state
        self._visit.begin(state)
        write_atomically(files.path("protocol.toml"), self._protocol.text.encode())
        self._calibration.save_rig()
        run = len(state.runs) + 1
        self._file = self.stack.enter_context(files.recording(run).open("xb", buffering=0))
        log = Log(files.log(run, "feedback"), FeedbackRow._fields)
        self._log = self.stack.enter_context(closing(log)).write
        self._encoder = Encoder({})
        for source in self._engine.rig.sources:
            self._encoder.describe(source, self._info, stage=False)
        self.stack.callback(self._end_recording)
        name = files.recording(run).name
        state.runs.append(
            {"recording": name, "quality": [], "named": [], "screen": None, "fast": True}
        )
        files.save(state)
        self._pass(_WARM_UP_S)

    def run(self, step: Step) -> None:
        if not self.state.completed(step.number):
            self._run_block(self._visit.as_given(step))
        if self._calibration.pending(step):
            self._calibration.adopt(self._calibration.fit(step, Job(self._protocol.file.seed)))
            self._build()
            self._pass(_WARM_UP_S)

    def _build(self) -> None:
        builder, models = self._builder, self._calibration.models
        rig = builder.parse(builder.part(builder.used - builder.waiting(models), models))
        self._engine = Engine(rig, Hooks(lambda *_: None, lambda *_: None))
        self._inlets = [self._engine.attach(source, self._info) for source in rig.sources]

    def _run_block(self, step: Step) -> None:
        start, block = self.t, step.block
        if isinstance(block, FeedbackBlock):
            self._give_feedback(step)
        else:
            self._pass(step.duration_s)
        label = f"block/{step.number}/{block.label}"
        self._encoder.marks([Event(start, f"{label}/start"), Event(self.t, f"{label}/end")])
        self._write()
        run, spans = len(self.state.runs), [[start, self.t]]
        self.state.attempts.append(Attempt(step.number, block.kind, block.label, run, spans, True))

    def _give_feedback(self, step: Step) -> None:
        rule, sham = self._calibration.feedback(step)
        activity = FeedbackActivity(step, rule, sham, self._protocol.file.artefact, self._log)
        streams = streams_of(self._protocol, step)
        for name in streams:
            tap = _Tap(name, self._engine.nodes[name].info.channels, self._messages)
            self._engine.observe(name, [tap])
        activity.begin(self.t)
        for before in self._chunks(step.duration_s, _CHUNK_S):
            # Delayed scenes fall due between two chunks.
            while before <= (due := activity.due()) < self.t and not activity.done(due):
                self._show(activity, due + _TICK_S)
            for name, message in self._messages:
                activity.on_signal(name, message, self.t)
            self._messages.clear()
            self._show(activity, self.t)
        self._participant.reward(0.0)
        for name in streams:
            self._engine.observe(name, [])

    def _show(self, activity: FeedbackActivity, t: float) -> None:
        if scene := activity.scene(t):
            seen = scene.t_sample is not None and not scene.held
            self._participant.reward(scene.level if seen else 0.0)

    def _pass(self, seconds: float) -> None:
        for _ in self._chunks(seconds, _UNWATCHED_CHUNK_S):
            pass

    def _chunks(self, seconds: float, chunk_s: float) -> Iterator[float]:
        """Push the EEG through the stages, and yield the time before each chunk."""
        participant = self._participant
        end = participant.elapsed_s + seconds
        while (left := end - participant.elapsed_s) > _TICK_S:
            chunk = participant.advance(min(chunk_s, left)).chunks["eeg"]
            if len(chunk.t):
                self._unwritten.append(chunk)
                for push in self._inlets:
                    push(chunk)
                before, self.t = self.t, float(chunk.t[-1])
                yield before

    def _write(self) -> None:
        t, x = join_chunks(self._unwritten, len(self._info.channels))
        self._unwritten.clear()
        for source in self._engine.rig.sources:
            self._encoder.samples(source, Chunk(t, x.astype("float32")))
        self._file.write(self._encoder.take())

    def _end_recording(self) -> None:
        self._pass(_WARM_UP_S)  # The report's filters need a margin after the last block.
        self._write()
        self._encoder.end()
        self._file.write(self._encoder.take())
