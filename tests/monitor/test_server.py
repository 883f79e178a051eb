"""The web server and the command, with no daemon behind them."""

import os
import socket

import psutil
import pytest

from tests.monitor.support import ask, monitor
from tests.support.live import unique
from tests.support.processes import reflexd

NOWHERE = f"ipc://@{unique('nobody')}"
PATHS = ["/", "/main.js", "/live", "/metrics"]


@pytest.fixture(scope="module")
def alone():
    with monitor(NOWHERE) as running:
        yield running


def test_without_a_daemon_it_says_so(alone):
    answer = alone.live("eeg", cursor="not-a-cursor")
    assert (answer["link"], answer["heartbeat"], answer["blocks"]) == ("absent", None, [])
    assert NOWHERE in answer["problem"]
    assert alone.metrics() == {"reflexd_up": 0, "reflexd_restarts_total": 0}


def test_it_listens_on_loopback_alone_and_gives_way(alone):
    process = psutil.Process(alone.process.pid)
    listening = [c.laddr for c in process.net_connections() if c.status == psutil.CONN_LISTEN]
    assert listening == [("127.0.0.1", alone.port)]
    assert process.nice() == min(os.nice(0) + 5, 19)
    assert os.sched_getscheduler(process.pid) == os.SCHED_BATCH


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "elsewhere.invalid"},
        {"Host": "127.0.0.1.elsewhere.invalid"},
        {"Host": "localhost:80@elsewhere.invalid"},
        {"Host": ""},
        {"Origin": "http://elsewhere.invalid"},
        {"Origin": "null"},
        {"Host": "localhost:8000", "Origin": "http://localhost:8001"},
    ],
)
def test_foreign_requests_are_refused(alone, headers):
    for path in PATHS:
        response = ask(alone.port, path, headers=headers)
        assert response.status == 403
        assert response.getheader("Access-Control-Allow-Origin") is None


def test_another_site_may_link_to_the_page_but_fetch_nothing(alone):
    answers = [ask(alone.port, path, headers={"Sec-Fetch-Site": "cross-site"}) for path in PATHS]
    assert [answer.status for answer in answers] == [200, 403, 403, 403]


@pytest.mark.parametrize("host", ["localhost:9000", "127.0.0.1:9000", "[::1]:9000"])
def test_a_tunnel_may_have_a_port_of_its_own(alone, host):
    for path in PATHS:
        response = ask(alone.port, path, headers={"Host": host, "Origin": f"http://{host}"})
        assert response.status == 200
        assert "default-src 'self'" in response.getheader("Content-Security-Policy")


@pytest.mark.parametrize("method", ["POST", "PUT", "PATCH", "DELETE", "OPTIONS"])
def test_only_reading_is_allowed(alone, method):
    response = ask(alone.port, "/live", method)
    assert (response.status, response.getheader("Allow")) == (405, "GET, HEAD")


@pytest.mark.parametrize("path", ["/arm", "/../server.py", "/%2e%2e/server.py", "/page/main.js"])
def test_nothing_but_the_page_is_served(alone, path):
    assert ask(alone.port, path).status == 404


def test_it_outlasts_nonsense_and_more_visits_than_it_has_places(alone):
    for _ in range(100):
        with socket.create_connection(("127.0.0.1", alone.port)) as connection:
            connection.sendall(b"\xff\x00 nonsense\r\n\r\n")
            while connection.recv(4096):
                pass
    assert ask(alone.port, "/").status == 200


def test_wrong_arguments_name_the_remedy(alone, tmp_path):
    assert "in use" in reflexd("monitor", NOWHERE, "--port", alone.port, code=2).stderr
    assert "65535" in reflexd("monitor", NOWHERE, "--port", 70_000, code=2).stderr
    assert "no endpoint" in reflexd("monitor", "what://ever", "--port", 0, code=2).stderr
    assert "absent.toml" in reflexd("monitor", tmp_path / "absent.toml", code=2).stderr
