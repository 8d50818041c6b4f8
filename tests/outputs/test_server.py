import asyncio
import http.client
import socket

import pytest
from aiohttp.web import Response

from gateway.outputs.web import server

LARGE = bytes(range(256)) * 40_000


def answer(request):
    if request.path == "/broken":
        raise KeyError("fault")
    asked = repr((request.path, dict(request.query))).encode()
    return Response(body=LARGE if request.path == "/large" else asked)


def with_server(client):
    async def main():
        async with server.listening("127.0.0.1", 0, answer, {"X-Mark": "1"}) as port:
            await asyncio.to_thread(client, port)

    asyncio.run(main())


def ask(link, path, method="GET", **options):
    link.request(method, path, **options)
    response = link.getresponse()
    assert response.headers["X-Mark"] == "1"
    return response.status, response.read()


def test_one_connection_carries_many_requests_and_outlasts_a_fault(capsys):
    def client(port):
        link = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
        assert ask(link, "/a%20b?x=%C3%A9") == (200, "('/a b', {'x': 'é'})".encode())
        first = link.sock
        assert ask(link, "/large", "HEAD") == (200, b"")
        assert ask(link, "/broken?token=secret")[0] == 500
        assert ask(link, "/", "DELETE")[0] == 405
        assert link.sock is first
        assert ask(link, "/large", headers={"Connection": "close"}) == (200, LARGE)

    with_server(client)
    logged = capsys.readouterr().err
    assert "fault" in logged and "secret" not in logged


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (b"GET / HTTP/1.0\r\n\r\n", 200),
        (b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nab", 405),
        (b"\x16\x03\x01 TLS by mistake", 400),
        (b"GET /?token=secret" + b"a" * 20_000, 400),
    ],
    ids=["1.0", "body", "TLS", "too long"],
)
def test_odd_requests_get_an_answer(sent, status, capsys):
    def client(port):
        with socket.create_connection(("127.0.0.1", port), timeout=30) as link:
            link.sendall(sent)
            assert int(link.recv(999).split()[1]) == status

    with_server(client)
    assert "secret" not in capsys.readouterr().err


def test_a_silent_client_is_dropped_for_a_newer_one(monkeypatch):
    def client(port):
        with socket.create_connection(("127.0.0.1", port), timeout=30) as silent:
            assert ask(http.client.HTTPConnection("127.0.0.1", port, timeout=30), "/")[0] == 200
            assert silent.recv(1) == b""

    monkeypatch.setattr(server, "_MOST_CONNECTIONS", 1)
    with_server(client)
