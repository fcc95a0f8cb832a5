"""The page's server, on a real socket, with a device and no daemon."""

import http.client
import json
import threading
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import pytest
import trio

from tests.support.world import DAY, meet
from tests.willowd.webui.test_calls import PAGE_CALLS
from willowd.commands.request import Context
from willowd.errors import UserError
from willowd.reports.status import DaemonReport
from willowd.webui import downloads, window
from willowd.webui.server import Page


class Client:
    def __init__(self, url):
        self.url = urlsplit(url)

    @contextmanager
    def open(self, path, body=None, **headers):
        with closing(http.client.HTTPConnection(self.url.netloc, timeout=60)) as connection:
            headers = {"Content-Type": "application/json"} | headers
            connection.request("POST" if body else "GET", path, body and json.dumps(body), headers)
            with connection.getresponse() as response:
                yield response

    def status(self, path, body=None, **headers):
        with self.open(path, body, **headers) as response:
            return response.status

    def call(self, command, **fields):
        with self.open(self.url.path + "call", {"command": command, **fields}) as response:
            return json.load(response)["result"]

    def file(self, target):
        return self.call("cat", target=target)["url"]


def serve(handle, visit):
    """Serves a page whose requests go to `handle(request, emit)`, while `visit(client)` runs."""

    async def perform(request, emit=None):
        return await trio.to_thread.run_sync(handle, request, emit)

    async def main():
        async with trio.open_nursery() as nursery:
            await nursery.start((page := Page(perform)).serve)
            await trio.to_thread.run_sync(visit, Client(page.url))
            nursery.cancel_scope.cancel()

    trio.run(main)


def handler_of(node):
    return lambda request, emit: request.perform(Context(node.device, DaemonReport(), None, emit))


def test_every_call_and_every_file_needs_the_secret_the_host_and_the_origin():
    performed = []

    def visit(client):
        file, call = client.file("notes/a"), client.url.path + "call"
        strangers = [
            {"Host": f"evil.example:{client.url.port}"},
            {"Origin": "null"},
            {"Origin": "http://127.0.0.1:1"},
        ]
        for name, fields in PAGE_CALLS.items():
            body = {"command": name, **fields}
            for path in ("/call", "/wrong/call", file, file + "/call", file.removeprefix("/file") + "/call"):
                assert client.status(path, body) == 403
            assert [client.status(call, body, **headers) for headers in strangers] == [403] * 3
            assert client.status(call, body, **{"Content-Type": "text/plain"}) == 404
        assert [client.status(file, **headers) for headers in strangers] == [403] * 3
        assert client.status(file[:-1]) == client.status("/file/") == 403
        assert performed == []
        assert client.status(file) == 200

    serve(lambda request, emit: performed.append(request), visit)
    assert len(performed) == 1


@pytest.mark.parametrize(
    "name", ["a.html", "a.svg", "a.pdf", "a.xml", "a.js", "a.png", 'é"\r\nSet-Cookie: a;.htm']
)
def test_a_file_is_a_sandboxed_attachment_whose_address_lacks_the_secret(name):
    def visit(client):
        url = client.file(f"notes/{name}")
        with client.open(url) as response:
            assert response.read() == b"<script>"
            headers = response.headers
        assert client.url.path.strip("/") not in url + str(headers)
        assert headers["content-type"] in ("application/octet-stream", "image/png", "image/svg+xml")
        assert headers.get_content_disposition() == "attachment"
        assert headers["content-disposition"].count('"') == headers["content-disposition"].count(";") == 2
        assert headers["content-security-policy"].startswith("sandbox; default-src 'none'")
        assert (headers["x-content-type-options"], headers["set-cookie"]) == ("nosniff", None)

    serve(lambda request, emit: emit(b"<script>"), visit)


def test_the_address_of_a_file_ends(monkeypatch):
    def visit(client):
        monkeypatch.setattr(downloads, "MAX_TOKENS", 2)
        assert [client.status(url) for url in [client.file("notes/a") for _ in range(3)]] == [403, 200, 200]
        monkeypatch.setattr(downloads, "TOKEN_SECONDS", -1)
        assert client.status(client.file("notes/a")) == 403

    serve(lambda request, emit: None, visit)


def test_a_download_streams_and_stops_when_the_browser_goes():
    stopped = threading.Event()

    def endless(request, emit):
        try:
            while True:
                emit(bytes(2**16))
        finally:
            stopped.set()

    def visit(client):
        with client.open(client.file("notes/a")) as response:
            assert len(response.read(2**20)) == 2**20
        assert stopped.wait(60)
        assert client.status(client.url.path) == 200

    serve(endless, visit)


def test_a_download_that_fails_midway_does_not_pass_for_whole():
    def fail(request, emit):
        emit(b"the beginning")
        raise UserError("damaged")

    def visit(client):
        with client.open(client.file("notes/a")) as response, pytest.raises(http.client.IncompleteRead):
            response.read()

    serve(fail, visit)


def test_only_files_of_a_space_are_served(world):
    alice = world.owner({"a": "text"})

    def visit(client):
        with client.open(client.file("notes/a")) as response:
            assert response.read() == b"text"
        for target in ("notes/../home/key", str(alice.home / "key"), "notes/missing", "notes"):
            assert client.status(client.file(target)) == 409

    serve(handler_of(alice), visit)


def test_a_long_log_and_a_long_history_come_in_pages_newest_first(world, monkeypatch):
    monkeypatch.setattr(window, "PAGE_ITEMS", 2)
    monkeypatch.setattr(window, "ROWS_COUNTED", 3)
    alice, bob = world.pair(dict.fromkeys("abcde", "old"))
    for name in "abcde":
        world.now += DAY
        alice.write(name, "new")
        meet(alice, bob)

    def visit(client):
        def page(command, **wanted):
            rows = client.call(command, target="notes", window=wanted)
            return "".join(row["path"] or "-" for row in rows["items"]), rows["total"], rows["has_more"]

        assert page("history") == ("ed", 3, True)
        assert page("history", start=2) == ("cb", 5, False)
        assert page("history", start=90) == ("a", 5, False)
        assert page("history", find="A") == ("a", 1, False)
        paths, *counted = page("log", backwards=True)
        assert (paths[0], counted) == ("e", [3, True])

    serve(handler_of(alice), visit)
