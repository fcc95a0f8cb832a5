import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from willowd.commands import registry
from willowd.config.home import Home
from willowd.control import client, wire
from willowd.daemon.serving import serving
from willowd.errors import UserError
from willowd.formats.addresses import Address, Network
from willowd.platform import local_socket


async def test_without_unix_sockets_only_a_caller_with_the_secret_is_answered(world, monkeypatch):
    monkeypatch.setattr(local_socket, "UNIX_FAMILY", None)
    alice = world.owner({"a": "1"})

    def list_files(secret=None):
        connection, real_secret = local_socket.connect(alice.home)
        with connection:
            return client.Client(connection, secret or real_secret).call(registry.files.Ls("notes"))

    network = Network(listen=Address("127.0.0.1", 0), discovery=False)
    async with serving(alice.device, network, watch=False):
        assert [file.path for file in await trio.to_thread.run_sync(list_files)] == ["a"]
        with pytest.raises(client.DaemonGone):
            await trio.to_thread.run_sync(list_files, "0" * 64)


async def test_a_command_of_another_release_is_refused_but_can_stop_the_daemon(world, monkeypatch):
    alice, pack = world.owner(), wire.pack_message
    monkeypatch.setattr(wire, "pack_message", lambda **fields: pack(**fields | {"version": 99}))

    def call(request):
        connection, secret = local_socket.connect(alice.home)
        with connection:
            client.Client(connection, secret).call(request)

    async with serving(
        alice.device, Network(Address("127.0.0.1", 0), discovery=False), watch=False
    ) as dispatcher:
        with pytest.raises(UserError, match="willowd stop"):
            await trio.to_thread.run_sync(call, registry.status.Status())
        await trio.to_thread.run_sync(call, registry.machine.Stop())
        assert dispatcher.stopped.is_set()


@pytest.mark.parametrize("answer", [b"", b"HTTP/1.1 400 Bad Request\r\n" * 2, None])
def test_a_program_that_has_taken_a_dead_daemons_port_is_told_no_secret(tmp_path, monkeypatch, answer):
    monkeypatch.setattr(local_socket, "UNIX_FAMILY", None)
    if answer is None:
        monkeypatch.setattr(local_socket, "_ANSWER_SECONDS", 0.01)
    with local_socket.listen(tmp_path) as (server, secret), ThreadPoolExecutor() as pool:
        connecting = pool.submit(local_socket.connect, tmp_path)
        with server.accept()[0] as stranger:
            assert secret.encode() not in stranger.recv(4096)
            if answer is not None:
                stranger.sendall(answer)
                stranger.shutdown(socket.SHUT_WR)
            assert connecting.result() is None


def test_the_port_of_an_earlier_release_gets_no_challenge(tmp_path, monkeypatch):
    monkeypatch.setattr(local_socket, "UNIX_FAMILY", None)
    with socket.create_server(("127.0.0.1", 0)) as server:
        (tmp_path / "daemon.sock").write_text(f"{server.getsockname()[1]} secret .")
        connection, secret = local_socket.connect(tmp_path)
        connection.close()
        with server.accept()[0] as daemon:
            assert (secret, daemon.recv(1)) == ("secret", b"")


def test_whoever_gets_the_homes_lock_removes_a_dead_daemons_file(tmp_path):
    home = Home(tmp_path / "home")
    (home.path / "daemon.sock").write_text("1 secret +")
    with client.reach(home, print) as reached:
        assert (reached, (home.path / "daemon.sock").exists()) == (None, False)


async def test_over_tcp_a_refusal_arrives_although_the_body_was_not_wanted(world, monkeypatch):
    monkeypatch.setattr(local_socket, "UNIX_FAMILY", None)
    alice, sent = world.owner(), []

    def body():
        for number in range(32):
            yield bytes(2**20)
            sent.append(number)

    def put():
        connection, secret = local_socket.connect(alice.home)
        with connection:
            client.Client(connection, secret).call(registry.files.Put("nowhere/a"), body())

    async with serving(alice.device, Network(Address("127.0.0.1", 0), discovery=False), watch=False):
        with pytest.raises(UserError, match="choose one of: notes"):
            await trio.to_thread.run_sync(put)
    assert len(sent) == 32  # A reset, which loses the reply on Windows, would have cut the body short.
