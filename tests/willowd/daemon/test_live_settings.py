"""A running daemon follows its settings, or keeps the old ones."""

import socket
from contextlib import suppress

import pytest
import trio

from tests.support.people import free_address
from willowd.commands.registry.machine import (
    ListSettings,
    OfferGateway,
    PrepareRestart,
    SetSetting,
    UnsetSetting,
)
from willowd.commands.registry.status import Status
from willowd.config import settings_file
from willowd.daemon import scheduler
from willowd.daemon.serving import serving
from willowd.errors import UserError
from willowd.formats.addresses import Address, Network, parse_address

LOOPBACK = Network(Address("127.0.0.1", 0), discovery=False)


async def until(condition):
    with trio.fail_after(60):  # This only keeps a failure from hanging.
        while not condition():  # noqa: ASYNC110 - The conditions have no event in common.
            await trio.sleep(0.01)


async def connect(address):
    return await trio.open_tcp_stream("127.0.0.1", int(str(address).rpartition(":")[2]))


async def serves(stream):
    await stream.send_all(b"GET /did HTTP/1.1\r\nHost: test\r\n\r\n")
    reply = b""
    while b"did:key" not in reply and (more := await stream.receive_some()):
        reply += more
    return b"did:key" in reply


@pytest.fixture
def taken():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"127.0.0.1:{server.getsockname()[1]}"


async def test_the_gateway_goes_on_stays_after_a_refusal_and_goes_off_with_its_connections(world, taken):
    alice = world.owner()
    async with serving(alice.device, LOOPBACK, watch=True) as daemon:
        offer = await daemon.perform(OfferGateway("notes"))
        assert offer.address.startswith("127.0.0.1:") and "this computer" in offer.audience
        await daemon.perform(SetSetting("http", address := free_address()))
        assert await daemon.perform(OfferGateway()) is None
        async with await connect(address) as early:
            for key, value in (("http", taken), ("http_cert", str(alice.home / "format"))):
                with pytest.raises(UserError, match=f"{key} stays as it was"):
                    await daemon.perform(SetSetting(key, value))
            assert (alice.home / "settings.toml").read_text() == f'http = "{address}"\n'
            async with await connect(address) as late:
                assert await serves(early) and await serves(late)
            await daemon.perform(SetSetting("http_url", "https://nas.example"))
            assert alice.device.gateway.url == "https://nas.example"
        async with await connect(address) as last:
            assert await serves(last)
            await daemon.perform(UnsetSetting("http"))
            with suppress(trio.BrokenResourceError):
                assert not await serves(last)
        with pytest.raises(OSError):
            await connect(address)
        assert (await daemon.perform(Status())).gateway is None


async def test_a_new_address_and_new_peers_take_the_place_of_the_options(world, taken):
    alice, bob = world.pair()
    async with (
        serving(alice.device, LOOPBACK, watch=True) as hers,
        serving(bob.device, LOOPBACK, watch=True) as his,
    ):
        old = hers.daemon.address
        with pytest.raises(UserError, match="cannot listen"):
            await hers.perform(SetSetting("listen", taken))
        await (await connect(old)).aclose()
        assert await hers.perform(PrepareRestart()) == LOOPBACK
        await hers.perform(SetSetting("listen", new := free_address()))
        with pytest.raises(OSError):
            await connect(old)
        await his.perform(SetSetting("peers", new))
        await until(lambda: his.daemon.peers.connected)
        assert (await his.perform(PrepareRestart())).peers == (parse_address(new),)
        assert (await hers.perform(PrepareRestart())).listen is None


async def test_only_a_value_that_is_set_ends_an_option_that_narrows_the_network(world):
    async with serving(world.owner().device, LOOPBACK, watch=True) as daemon:
        for key in ("discovery", "listen"):
            done = await daemon.perform(UnsetSetting(key))
            assert "the running daemon keeps" in done.hints[-1]
        assert await daemon.perform(PrepareRestart()) == LOOPBACK
        listed = {each.key: each.overridden_by for each in await daemon.perform(ListSettings())}
        assert (listed["discovery"], listed["name"]) == ("false", None)
        await daemon.perform(SetSetting("discovery", "true"))  # It listens on loopback, and looks only there.
        await until(lambda: daemon.daemon._discovery)
        assert (daemon.daemon.report().discovery, daemon.daemon.report().interface) == (True, "127.0.0.1")
        await daemon.perform(SetSetting("discovery", "false"))
        assert not daemon.daemon.report().discovery and daemon.daemon._discovery is None


async def test_a_setting_that_cannot_be_saved_is_taken_back(world, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    alice = world.owner()
    monkeypatch.setattr(settings_file, "write_text", fail)
    async with serving(alice.device, LOOPBACK, watch=True) as daemon:
        with pytest.raises(UserError, match="No space"):
            await daemon.perform(SetSetting("http", "127.0.0.1:0"))
        assert (alice.device.gateway, alice.device.settings.http) == (None, None)


async def test_after_a_bad_edit_the_last_settings_hold_and_no_restart_is_prepared(world, taken, monkeypatch):
    monkeypatch.setattr(scheduler, "_SETTINGS_SECONDS", 0.01)
    monkeypatch.setattr(scheduler, "_SAVING_SECONDS", 0.01)
    alice = world.owner()
    alice.set("history_days = 7")
    async with serving(alice.device, LOOPBACK, watch=True) as daemon:
        for text, cause in (("peers = " + "[" * 1000, "line 1"), (f'http = "{taken}"', "cannot listen")):
            (alice.home / "settings.toml").write_text(text)
            await until(lambda: cause in "".join(daemon.daemon.report().problems))  # noqa: B023
            assert "earlier settings still hold" in (await daemon.perform(Status())).problems[0].message
            assert alice.device.settings.history_days == 7
            with pytest.raises(UserError, match=cause):
                await daemon.perform(PrepareRestart())


async def test_a_file_that_is_still_being_saved_is_not_read(world, monkeypatch):
    monkeypatch.setattr(scheduler, "_SETTINGS_SECONDS", 0.01)
    monkeypatch.setattr(scheduler, "_SAVING_SECONDS", 0.01)
    alice, looks = world.owner(), []
    alice.set("history_days = 7")
    async with serving(alice.device, LOOPBACK, watch=False) as daemon:
        await until(lambda: daemon.daemon.scheduler._next_sweep > 0)
        monkeypatch.setattr(alice.device.home, "settings_stat", lambda: looks.append(None) or len(looks))
        (alice.home / "settings.toml").write_text("")
        await until(lambda: len(looks) > 20)
        assert alice.device.settings.history_days == 7
