"""The daemon's life: start, heartbeat, reload and stop."""

import asyncio
import gc
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from reflexd.client.wire import HEARTBEAT_S, Message
from reflexd.config.rig import Rig
from reflexd.core import system
from reflexd.core.clock import now
from reflexd.core.errors import InputError, listed
from reflexd.core.stream import StreamInfo
from reflexd.daemon.arming import Arming
from reflexd.daemon.budgets import Budgets
from reflexd.daemon.control import ControlServer
from reflexd.daemon.dispatch import RELOADED, Dispatcher
from reflexd.daemon.events import Events
from reflexd.daemon.notify import Notifier
from reflexd.daemon.publisher import Publisher
from reflexd.daemon.reader import Reader
from reflexd.daemon.recording import RecordingControl
from reflexd.daemon.signals import Signals
from reflexd.daemon.sockets import Sockets, admit
from reflexd.daemon.stage_process import StageProcesses
from reflexd.daemon.status import stage_failed, worst_fault
from reflexd.daemon.trimmer import Trimmer
from reflexd.daemon.worker import WorkerThread
from reflexd.engine import Engine, Hooks
from reflexd.engine.nodes import Fault
from reflexd.engine.stage_node import StageNode


class Daemon:
    def __init__(self, rig: Rig, sockets: Sockets, arm: bool, load: Callable[[Path], Rig]) -> None:
        self._load = load
        self.run_id = uuid.uuid4().hex[:16]
        self.started_at = now()
        self.state = "starting"
        self.stopped_by: str | None = None
        self.endpoints = sockets.endpoints
        self.secured = sockets.key is not None
        self._sockets = sockets
        self._notifier = Notifier()
        self.trimmer = Trimmer()
        self._triggers = Publisher(sockets.triggers, self.run_id)
        self._samples = Publisher(sockets.signals, self.run_id)
        self.recording = RecordingControl(self.run_id, self._report_on_recording)
        self.events = Events(self._triggers, self.recording.message)
        self.signals = Signals(self._samples, self.recording)
        self.dispatcher = Dispatcher(self._triggers, self.events, self.recording.message)
        self.arming = Arming(self.dispatcher, arm)
        self._processes = StageProcesses()
        self._hooks = Hooks(
            self.dispatcher.dispatch,
            self._report_on_engine,
            time.perf_counter,
            lambda name: WorkerThread(name, self.signals.flush),
            now,
            self._processes.start,
        )
        self._building = threading.Lock()
        self._one_at_a_time = asyncio.Lock()
        self._stop = asyncio.Event()
        self._failure: InputError | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._adopt(Engine(rig, self._hooks), rig.model_hashes())
        self.readers = {name: Reader(name, rig, self) for name in rig.sources}

    async def serve(self, record_in: Path | None) -> None:
        """Run until told to stop. Raises `InputError` if a source turns out not to fit."""
        loop = self._loop = asyncio.get_running_loop()
        system.handle_signals(loop, self.stop, self._reload_in_background)
        sockets = self._sockets
        servers = [
            asyncio.create_task(ControlServer(socket, keyed, self).serve())
            for socket, keyed in sockets.controls.items()
        ]
        if sockets.key:
            roles = self.engine.rig.publish.roles
            servers.append(asyncio.create_task(admit(sockets.zap, sockets.key, roles, self.events)))
        try:
            if record_in is not None:
                await self.record(None, record_in)
            self._supervise_arming()
            for reader in self.readers.values():
                reader.start()
            due = now()
            while not self._stop.is_set():
                for server in servers:
                    if server.done():
                        server.result()
                self._supervise()
                due = max(due + HEARTBEAT_S, now())
                await asyncio.sleep(due - now())
        finally:
            for server in servers:
                server.cancel()
            self._shut_down()
        if self._failure:
            raise self._failure

    def stop(self, asker: str) -> None:
        """Make `serve` shut down and return. Call it on the event loop."""
        self.stopped_by = self.stopped_by or asker
        self._stop.set()

    def attach(self, reader: Reader, info: StreamInfo) -> None:
        with self._rebuilding():
            if self.readers.get(reader.name) is reader:
                said = self.engine.unchecked()
                reader.deliver_to(self.engine, info)
                self._say_unchecked(said)
                self.recording.describe(reader.name, info)
                self.signals.retap(self.engine)

    @contextmanager
    def _rebuilding(self) -> Iterator[None]:
        """Afterwards, only the stages in use have a process, whether or not the change was made."""
        with self._building:
            try:
                yield
            finally:
                nodes = self.engine.nodes.values()
                self._processes.keep([n.runner for n in nodes if isinstance(n, StageNode)])

    def _say_unchecked(self, said: list[tuple[str, str]]) -> None:
        for source, sentence in self.engine.unchecked():
            if (source, sentence) not in said:
                self.events.report("unchecked", source, sentence)

    def abort(self, error: InputError) -> bool:
        """A source does not fit the rig. After the start, the other triggers matter more."""
        if self.state == "starting":
            self._failure = self._failure or error
            self._loop.call_soon_threadsafe(self._stop.set)
        return self._failure is not None

    @property
    def holds(self) -> Mapping[str, Fault]:
        """What keeps each trigger back at present."""
        faults = self.engine.fusions.faults
        awaited = self.budgets.awaited & faults.keys()
        return faults | {name: max(faults[name], Fault.WARMING_UP) for name in awaited}

    def beat(self) -> None:
        with self._triggers.lock:
            sent, faults = self._triggers.sent, self.holds
            fields: Message = {
                "state": self.state,
                "armed": self.dispatcher.armed,
                "triggers": {name: sent.get(f"trigger.{name}", 0) for name in faults},
                "held": {name: fault.label for name, fault in faults.items() if fault},
            }
            self._triggers.send("heartbeat", fields)

    async def record(self, path: Path | None, directory: Path | None) -> Path | None:
        """Start a recording, or with neither argument end it."""
        async with self._one_at_a_time:
            if path:
                await asyncio.to_thread(self.recording.start, path)
            elif directory:
                await asyncio.to_thread(self.recording.start_in, directory)
            else:
                await asyncio.to_thread(self.recording.stop)
            self.signals.retap(self.engine)
            self.events.report("recording", "recorder", str(self.recording.path or "ended"))
            return self.recording.path

    async def reload(self, path: Path | None, keep_streams: bool = False) -> None:
        """Switch to a new rig, or raise `InputError` and go on with the old one.

        It releases each source from its stream, unless told not to or the rig names that stream.
        """
        async with self._one_at_a_time:
            self._notifier.reloading()
            try:
                await asyncio.to_thread(self._switch_to, path or self.engine.rig.path, keep_streams)
            except InputError as error:
                self.events.report("reload_failed", "daemon", f"the old rig stays. {error}")
                raise
            finally:
                if self.state != "starting":
                    self._notifier.ready()
            if self.state != "starting":  # Until then, it would search all of start-up's objects.
                gc.collect()  # The old engine, while the daemon is disarmed anyway.
            self.events.report("reloaded", "daemon", str(self.engine.rig.path))

    def _reload_in_background(self) -> None:
        task = asyncio.create_task(self.reload(None))
        self._tasks.add(task)
        task.add_done_callback(self._forget)

    def _forget(self, task: "asyncio.Task[None]") -> None:
        self._tasks.discard(task)
        if not task.cancelled() and not isinstance(task.exception(), InputError):
            task.result()

    def _switch_to(self, path: Path, keep_streams: bool) -> None:
        rig, old = self._load(path), self.engine.rig
        rig.require_models()
        hashes = rig.model_hashes()
        if not rig.publish.same_sockets(old.publish):
            raise InputError(f"{path}: publish: endpoints and keys change only with a restart.")
        with self._rebuilding():
            kept = {n: r for n, r in self.readers.items() if r.suits(rig)}
            readers = {name: kept.get(name) or Reader(name, rig, self) for name in rig.sources}
            engine = Engine(rig, self._hooks)
            streams = [(reader, reader.info) for reader in kept.values() if reader.info]
            for reader, info in streams:
                engine.attach(reader.name, info)
            # The new rig is valid, and from here on nothing may fail.
            self.arming.disarm(RELOADED)
            retired = [reader for name, reader in self.readers.items() if name not in kept]
            for reader in retired:
                reader.stop()
            self.engine.detach()
            self._adopt(engine, hashes)
            self.readers = readers
            self.signals.retap(engine)
            for reader, info in streams:
                reader.deliver_to(engine, info)
            if not keep_streams:
                for name in kept.keys() - rig.bindings.keys():
                    kept[name].release()
            self._say_unchecked([])
        for reader in retired:
            reader.join(3)  # Its successor may want the same port.
        for name in readers.keys() - kept.keys():
            readers[name].start()

    def _adopt(self, engine: Engine, model_hashes: dict[str, str]) -> None:
        self.engine = engine
        self.dispatcher.use(engine.rig.triggers)
        self.budgets = Budgets(engine, self.dispatcher, self.events)
        self.recording.use(engine.rig, model_hashes)
        self.arming.use(engine.rig.publish)
        for stage, warning in engine.rig.outdated_models().items():
            self.events.report("outdated_model", stage, warning)

    def _supervise(self) -> None:
        for reader in self.readers.values():
            reader.supervise()
        self._processes.supervise()
        self.budgets.supervise()
        self._supervise_arming()
        self.events.summarise()
        self.trimmer.supervise(self.dispatcher.armed)
        self.signals.follow_subscriptions(self.engine)
        self.signals.send_traces()
        self._become(self._judge())
        faulty = [f"{r.name} {r.state}" for r in self.readers.values() if r.state != "live"]
        armed = "armed" if self.dispatcher.armed else "disarmed"
        self._notifier.status(listed([self.state, armed, *faulty]))
        if not self._stuck():
            self.beat()
            self._notifier.alive()

    def _stuck(self) -> bool:
        """A stage that never returns has taken its source with it: only a restart helps."""
        return any(reader.stuck for reader in self.readers.values())

    def _supervise_arming(self) -> None:
        if self.dispatcher.armed or self.budgets.settled:  # `--arm` waits for the budgets.
            self.arming.supervise()

    def _judge(self) -> str:
        states = {r.state for r in self.readers.values() if not r.settings.optional} or {"live"}
        fault, failed = worst_fault(self.engine), stage_failed(self.engine)
        if self.budgets.awaited:
            fault = max(fault, Fault.WARMING_UP)
        if states == {"live"} and not fault and not failed:
            return "ready"
        on_its_way = "waiting" in states or (fault == Fault.WARMING_UP and not failed)
        return "starting" if self.state == "starting" and on_its_way else "degraded"

    def _become(self, state: str) -> None:
        before, self.state = self.state, state
        if before == "starting" != state:
            gc.freeze()  # What start-up left behind is never searched for garbage again.
            self._notifier.ready()
        if before != state == "ready":
            self.events.report("ready", "daemon", "every source is live and warmed up.")
            self.trimmer.soon()

    def _report_on_engine(self, kind: str, source: str, detail: str, t: float | None) -> None:
        self.events.report(kind, source, detail, t)
        if kind == "stage_failed" and self.state == "ready":
            # A worker's death is noticed only once it has exited, which leaves no time to spare.
            self._loop.call_soon_threadsafe(self._announce_failure)

    def _announce_failure(self) -> None:
        if self.state == "ready" and stage_failed(self.engine) and not self._stuck():
            self._become("degraded")
            self.beat()

    def _report_on_recording(self, kind: str, detail: str) -> None:
        self.events.report(kind, "recorder", detail)
        self.trimmer.soon()

    def _shut_down(self) -> None:
        self.state = "stopping"
        self._notifier.stopping()
        self.arming.disarm("the daemon is stopping")
        self.beat()
        if not self._failure:
            why = "on request" if self.stopped_by else "after an error. The log names it."
            self.events.report("stopping", "daemon", why)
        for reader in self.readers.values():
            reader.abandon()
        deadline = now() + 3
        for reader in self.readers.values():
            reader.join(max(deadline - now(), 0))
        self._processes.keep(())
        self.recording.stop()
        self._triggers.close()
        self._samples.close()
