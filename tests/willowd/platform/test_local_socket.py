import pytest
import trio

from willowd.commands import registry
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
            return client.Client(connection, secret or real_secret).call(registry.Ls("notes"))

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
            await trio.to_thread.run_sync(call, registry.Status())
        await trio.to_thread.run_sync(call, registry.Stop())
        assert dispatcher.stopped.is_set()
