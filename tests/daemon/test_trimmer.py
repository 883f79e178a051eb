import asyncio
import threading
from types import SimpleNamespace

import pytest
import zmq

from bench.support.floods import ask, peers, send_frames
from reflexd.daemon.control import ControlServer
from reflexd.daemon.trimmer import Trimmer


@pytest.fixture
def server():
    """A control server's address, and an event that is set when it asks for a trim."""
    asked = threading.Event()
    daemon = SimpleNamespace(
        run_id="run",
        state="ready",
        endpoints={},
        secured=False,
        dispatcher=SimpleNamespace(armed=False),
        arming=SimpleNamespace(disarm_requests=0),
        trimmer=SimpleNamespace(soon=asked.set),
    )
    stop = threading.Event()

    async def serve(socket):
        serving = asyncio.create_task(ControlServer(socket, False, daemon).serve())
        await asyncio.to_thread(stop.wait)
        serving.cancel()

    with zmq.Context.instance().socket(zmq.ROUTER) as socket:
        socket.linger = 0
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        thread = threading.Thread(target=lambda: asyncio.run(serve(socket)))
        thread.start()
        yield f"tcp://127.0.0.1:{port}", asked
        stop.set()
        thread.join()


def test_arming_is_followed_by_one_trim(monkeypatch):
    asked, trimmer = [], Trimmer()
    monkeypatch.setattr(trimmer, "soon", lambda: asked.append(beat))
    for beat, armed in enumerate([False, False, True, True, False, True]):  # noqa: B007
        trimmer.supervise(armed)
    assert asked == [2, 5]


def test_a_client_that_awaits_its_replies_causes_no_trim(server):
    address, asked = server
    with peers(address) as (peer,):
        for _ in range(200):
            ask(peer, "ping")
            assert peer.recv_multipart()[1] == b"ping"
    assert not asked.is_set()


def test_a_request_of_very_many_frames_is_followed_by_a_trim(server):
    address, asked = server
    with peers(address) as (peer,):
        send_frames(peer, 1000)
        assert peer.recv_multipart()[1] == b"error"
    assert asked.is_set()


def test_a_flood_of_requests_is_followed_by_a_trim(server):
    address, asked = server
    with peers(address) as (peer,):
        for _ in range(900):
            ask(peer, "ping")
        assert asked.wait(60)
