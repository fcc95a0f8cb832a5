"""The registry of commands, and what the socket lets through to it."""

import subprocess
import sys

import msgspec
import pytest
import trio

from tests.support.people import QUIET
from willowd.commands import registry
from willowd.commands.registry import COMMANDS
from willowd.commands.request import Request
from willowd.control import wire
from willowd.control.client import Client
from willowd.daemon.serving import serving
from willowd.formats.addresses import Address, Network
from willowd.platform import local_socket

LOOPBACK = Network(listen=Address("127.0.0.1", 0), discovery=False)


@pytest.mark.parametrize("entry", COMMANDS.values())
def test_each_entry_has_the_handler_that_it_declares_and_a_result_that_can_be_decoded(entry):
    assert (entry.run_in_daemon is not Request.run_in_daemon) == entry.needs_daemon
    assert (entry.run is not Request.run) != entry.needs_daemon
    assert not isinstance(msgspec.inspect.type_info(entry.result_type()), msgspec.inspect.AnyType)


@pytest.mark.parametrize(
    ("command", "arguments", "cause"),
    [
        ("ls", {"target": 1}, "Expected `str`, got `int` - at `$.target`"),
        ("ls", {}, "missing required field `target`"),
        ("ls", {"target": "notes", "depth": 1}, "unknown field `depth`"),
        ("ls", {"target": "notes", "\udcff": 1}, "cannot read this request"),
        ("ls", ["notes"], "Expected `object`, got `array`"),
        ("rm", {"target": "notes", "recursive": "no"}, "Expected `bool`, got `str`"),
        ("confirm", {"target": "notes", "undo": False, "about": "weather"}, "'weather'"),
        ("put", {"target": "notes/a"}, "without the content"),
        ("dance", {}, "no command 'dance'"),
        (None, {}, "Expected `str`, got `null` - at `$.command`"),
    ],
)
async def test_the_socket_refuses_a_request_that_does_not_fit_and_says_why(world, command, arguments, cause):
    alice = world.owner({"a": "1"})

    def send():
        connection, secret = local_socket.connect(alice.home)
        with connection:
            message = wire.pack_message(
                version=wire.VERSION, command=command, arguments=arguments, body=False
            )
            connection.sendall(secret.encode() + message)
            return wire.unpack_message(wire.unpack(connection.recv)[1])["error"]

    async with serving(alice.device, LOOPBACK, watch=False) as dispatcher:
        error = await trio.to_thread.run_sync(send)
        assert cause in error and "a fault in willowd" not in error
        assert [file.size for file in await dispatcher.perform(registry.files.Ls("notes"))] == [1]


async def test_a_name_that_is_not_utf8_crosses_the_socket_both_ways(world):
    alice, name = world.owner(), "caf\udce9"

    def call(*arguments):
        connection, secret = local_socket.connect(alice.home)
        with connection:
            return Client(connection, secret).call(*arguments)

    async with serving(alice.device, LOOPBACK, watch=False):
        await trio.to_thread.run_sync(call, registry.files.Put(f"notes/{name}"), [b"1"])
        assert [file.path for file in await trio.to_thread.run_sync(call, registry.files.Ls("notes"))] == [
            name
        ]


def test_a_command_sent_to_the_daemon_imports_no_store_no_trio_and_no_handler(alice):
    alice.start(*QUIET)
    program = [sys.executable, "-X", "importtime", "-m", "willowd", "--home", alice.home, "status"]
    lines = subprocess.run(program, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert not imported & {"trio", "store.store", "willowd.device"}
    parts = {module.split(".")[2] for module in imported if module.startswith("willowd.commands.")}
    assert parts == {"registry", "request"}
