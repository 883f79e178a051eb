"""Running one stage, so that it can harm no other."""

import math
from collections import deque
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from reflexd.core.stage import Stage, StageNotice
from reflexd.core.stream import Chunk, Event, join_chunks
from reflexd.engine.nodes import Fault, Faults, Hooks, Node, Runner, Timings, Worker

_RETRY_S = 1.0
_OVERRUN_S = 0.01
"""A call overruns if it takes longer than this, and longer than the signal in its chunk lasts."""
_OVERRUN_ALLOWANCE_S = 0.05
"""Overruns that add up to this, with no `_PROBATION_S` between them, put the stage on a worker."""
_PROBATION_S = 10.0
_MOST_GATHERED_S = 0.1
"""A worker is woken at least this often, so that a death or a new fault is soon noticed."""
_MAX_MARKERS = 4096
_NEVER = np.iinfo(np.int64).max


class StageNode(Node):
    def __init__(
        self, name: str, stage: Stage[Any], history: tuple[str, ...], hooks: Hooks
    ) -> None:
        super().__init__(name, replace(stage.output, name=name, history=history))
        self.stage = stage
        self.timings = Timings()
        self.error: str | None = None
        """What the stage raised, until it works again."""
        self.worker: Worker | None = (
            hooks.worker(name) if hooks.worker and stage.background else None
        )
        self.runner: Runner = stage
        if self.worker and hooks.relocate and stage.own_process:
            self.runner = hooks.relocate(stage)
        self._hooks = hooks
        self._timer = hooks.timer
        self._rate_hz = stage.input.rate_hz
        self._markers: deque[Event] = deque(maxlen=_MAX_MARKERS)
        self._trust = Trust(stage)
        self._trust.restart(0)
        self._input_faults: Faults = None
        # A stage from another package need not have called the base class's constructor.
        self._notices: list[StageNotice] = getattr(self.runner, "notices", [])
        self._loose: Faults = None
        """The outputs' faults for as long as the stage says that its sensor is loose."""
        self._seen = 0
        self._resume_at: int | None = None
        """Set when the stage must be reset: the count from which it takes samples again."""
        self._unchecked = True
        self._gathered: list[Chunk] = []
        """What the worker has not been woken for, since the stage would put nothing out."""
        self._gathered_faults: Faults = None
        self._idle_samples = 0
        """How many more may be gathered. The worker sets it when it ends a piece of work."""
        self._shedding = False
        self._overrun_s = 0.0
        self._cleared_at = 0

    def mark(self, event: Event) -> None:
        """Safe from any thread."""
        if type(self.stage).on_marker is not Stage.on_marker:
            self._markers.append(event)

    def feed(self, chunk: Chunk, faults: Faults) -> None:
        if self.worker is None:
            self._run(chunk, faults)
        elif not self.stage.background and self._seen > self._cleared_at and self.worker.idle:
            self.worker = None
            self._hooks.report("recovered", self.name, "keeps up again.", None)
            self.feed(chunk, faults)
        else:
            if faults is not self._gathered_faults:
                self._hand_over(self.worker)
                self._gathered_faults = faults
            self._gathered.append(chunk)
            if self.worker.idle and len(chunk.t) <= self._idle_samples:
                self._idle_samples -= len(chunk.t)
            else:
                self._hand_over(self.worker)

    def restart(self) -> None:
        if self.worker is None:
            self._restart()
        else:
            self._hand_over(self.worker)
            self.worker.submit(self._restart, 0)

    def silence(self, t: float) -> None:
        if self.worker is None:
            self.emit_silence(t)
        else:
            self._hand_over(self.worker)
            self.worker.submit(partial(self.emit_silence, t), 0)

    def _hand_over(self, worker: Worker) -> None:
        chunks, self._gathered = self._gathered, []
        if not chunks or (self._shedding and not worker.idle):
            return
        self._idle_samples = 0
        if self._shedding:
            self._shedding = False
            self.restart()
        work = partial(self._work, chunks, self._gathered_faults)
        if not worker.submit(work, sum(len(chunk.t) for chunk in chunks) / self._rate_hz):
            self._shedding = True
            self.silence(float(chunks[0].t[0]))
            detail = "cannot keep up with its input and skips samples. Give it less to do."
            self._hooks.report("overrun", self.name, detail, None)

    def _work(self, chunks: list[Chunk], faults: Faults) -> None:
        self._run(chunks[0] if len(chunks) == 1 else join_chunks(chunks, 0), faults)
        gathers = self.stage.background and self._resume_at is None
        most = round(_MOST_GATHERED_S * self._rate_hz)
        self._idle_samples = min(self.runner.idle_samples, most) if gathers else 0

    @property
    def behind(self) -> bool:
        """It is skipping samples that it has no time for."""
        return self._shedding

    def _restart(self) -> None:
        self._idle_samples = 0
        if self._resume_at is None:
            self._resume_at = self._seen
        self.emit_restart()

    def _run(self, chunk: Chunk, faults: Faults) -> None:
        trust, count = self._trust, len(chunk.t)
        news = self._resume_at is not None or faults is not self._input_faults or self._markers
        if news and not self._prepare(chunk, faults):
            self._seen += count
            return
        if self._seen >= trust.due:
            trust.update(self._seen)
        if self._seen + count > trust.due:
            cut = trust.due - self._seen
            self._run(chunk.part(0, cut), faults)
            self._run(chunk.part(cut), faults)
            return
        self._seen += count
        timer = self._timer
        if timer is None:
            result = self.runner.process(chunk)
        else:
            began = timer()
            try:
                result = self.runner.process(chunk)
                if self._unchecked:
                    self._check(result)
            except Exception as error:
                self._failed(error, chunk)
                return
            took_s = timer() - began
        if self._notices:
            result = self._announce(result)
        if len(result.t):
            self.emit(result, self._loose if trust.outputs is None else trust.outputs)
        if timer is not None:
            self.timings.add(took_s)
            if took_s > _OVERRUN_S and took_s > count / self._rate_hz:
                self._overran(took_s)

    def _announce(self, result: Chunk) -> Chunk:
        """Report the notices. Emit the rows before each change of fault, and return the rest."""
        done = 0
        for kind, detail, t, row in self._notices:
            if kind == Fault.LOOSE.label or (kind == "recovered" and self._loose is not None):
                if row > done:
                    faults = self._trust.outputs
                    self.emit(result.part(done, row), self._loose if faults is None else faults)
                    done = row
                loose = np.full(len(self.info.channels), Fault.LOOSE, np.uint8)
                self._loose = None if kind == "recovered" else loose
            self._hooks.report(kind, self.name, detail, t)
        self._notices.clear()
        return result.part(done)

    def _prepare(self, chunk: Chunk, faults: Faults) -> bool:
        """Bring the stage up to date with breaks, faults and markers. False to skip the chunk."""
        if self._resume_at is not None and self._seen < self._resume_at:
            return False
        try:
            if faults is not self._input_faults:
                faulty = [] if faults is None else [i for i in self.stage.uses if faults[i]]
                spared = self.runner.do_without(faulty) and faulty
                self._input_faults = faults  # Only now: if that call raised, it is made again.
                if mended := self._trust.inputs_changed(None if spared else faults, self._seen):
                    self.runner.recover(mended)
            if self._resume_at is not None:
                self._resume_at = None
                self._trust.restart(self._seen)
                self.runner.reset()
            while self._markers:
                self.runner.on_marker(self._markers.popleft())
        except Exception as error:
            if self._timer is None:
                raise
            self._failed(error, chunk)
            return False
        return True

    def _check(self, result: Chunk) -> None:
        shape = (len(result.t), len(self.info.channels))
        if result.x.shape != shape or result.x.dtype != np.float64 or not result.x.flags.carray:
            raise TypeError(f"process must return writable, C-contiguous float64 of shape {shape}")
        if len(result.t):
            self._unchecked = False
            if self.error:
                self.error = None
                self._hooks.report("recovered", self.name, "works again.", None)

    def _failed(self, error: Exception, chunk: Chunk) -> None:
        problem = f"{type(error).__name__}: {error}"[:300]
        before, self.error, self._unchecked = self.error, problem, True
        self._resume_at = self._seen + round(_RETRY_S * self._rate_hz)
        self.emit_silence(float(chunk.t[0]))
        self.emit_restart()
        if problem != before:  # Last, so that whoever hears of it finds the triggers held.
            detail = f"raised {problem}. It is reset and tried again every {_RETRY_S:g} s."
            self._hooks.report("stage_failed", self.name, detail, float(chunk.t[0]))

    def _overran(self, took_s: float) -> None:
        self._overrun_s = took_s + (self._overrun_s if self._seen < self._cleared_at else 0)
        self._cleared_at = self._seen + round(_PROBATION_S * self._rate_hz)
        if self.worker is None and self._hooks.worker and self._overrun_s > _OVERRUN_ALLOWANCE_S:
            self.worker = self._hooks.worker(self.name)
            detail = f"took {took_s * 1000:.0f} ms for one chunk, and now runs on its own thread."
            self._hooks.report("overrun", self.name, detail, None)


class Trust:
    """Which outputs of a stage are valid, given the faults that its inputs have carried.

    Times are counts of input samples, so jitter in timestamps changes nothing.
    """

    def __init__(self, stage: Stage[Any]) -> None:
        inputs, outputs = len(stage.input.channels), len(stage.output.channels)
        self._uses = np.array(stage.uses, dtype=np.int64)
        self._warmup = math.ceil(stage.warmup_s * stage.input.rate_hz - 1e-6)
        # A last, extra input stands for the stream as a whole. Every output depends on it.
        behind = [[*stage.depends_on(output), inputs] for output in range(outputs)]
        self._behind = np.concatenate(behind).astype(np.int64)
        self._starts = np.cumsum([0, *map(len, behind[:-1])])
        self._codes = np.zeros(inputs + 1, np.uint8)
        self._warm_at = np.zeros(inputs + 1, np.int64)
        self.outputs: Faults = None
        self.due = _NEVER
        """The count at which a warm-up ends, and `update` must be called."""

    def restart(self, seen: int) -> None:
        self._warm_at[:] = np.where(self._codes, _NEVER, seen + self._warmup)
        self.update(seen)

    def inputs_changed(self, faults: Faults, seen: int) -> list[int]:
        """Return the used inputs whose fault has just ended."""
        before, codes = self._codes, np.zeros_like(self._codes)
        if faults is not None:
            codes[:-1] = faults
            codes[-1] = faults[self._uses].min() if len(self._uses) else faults.min()
        self._codes = codes
        self._warm_at[codes > 0] = _NEVER
        self._warm_at[(codes == 0) & (before > 0)] = seen + self._warmup
        self.update(seen)
        mended = (before > Fault.WARMING_UP) & (codes <= Fault.WARMING_UP)
        return self._uses[mended[self._uses]].tolist()

    def update(self, seen: int) -> None:
        cold = self._warm_at > seen
        self.due = int(self._warm_at[cold].min(initial=_NEVER))
        outputs = np.maximum.reduceat(np.maximum(self._codes, cold)[self._behind], self._starts)
        if not outputs.any():
            self.outputs = None
        elif self.outputs is None or not np.array_equal(outputs, self.outputs):
            self.outputs = outputs
