"""Status, grants, links and codes."""

from datetime import UTC, datetime, timedelta

import pytest

import willowd
from capabilities.keys import SecretKey
from tests.support.api import QUIET, opened
from willowd.daemon import code_client
from willowd.formats import ids


async def test_grants_and_links_are_listed_and_ended(device, other):
    async def states():
        return {grant.receiver: grant.state for grant in (await device.grants("notes"))[1:]}

    await device.put("notes/d/a", b"1")
    earliest = datetime.now(UTC) + timedelta(days=7, seconds=-1)
    await device.grant("notes/d", other.id, write=True, expires="7d")
    [_, grant] = await device.grants()
    assert (grant.target, grant.granter, grant.write, grant.kind) == ("notes/d", device.id, True, "device")
    assert earliest <= grant.expires <= datetime.now(UTC) + timedelta(days=7)
    for wrong in ("", "7", "0d", 7, timedelta()):
        with pytest.raises(willowd.Error, match="expires"):
            await device.grant("notes", other.id, expires=wrong)

    await device.set_setting("http_url", "https://nas.example")
    url = await device.link("notes/d/a", expires="1h", short=True, label="for Ann")
    assert url.startswith("https://nas.example/s/")
    [link] = [grant for grant in await device.grants() if grant.kind == "link"]
    assert (link.target, link.label) == ("notes/d/a", "for Ann")
    await device.revoke(grant, grant.receiver)
    assert await states() == {other.id: "revoked", link.receiver: "live"}
    await device.revoke("notes", url)
    assert await states() == {other.id: "revoked", link.receiver: "revoked"}

    await device.grant("notes", other.id)
    await device.unshare("notes")
    assert {grant.state for grant in (await device.grants())[1:]} == {"revoked"}
    await device.leave("notes")
    assert device.spaces == []


@pytest.mark.parametrize("attached", ["sharer", "joiner"])
async def test_a_code_shares_a_directory_once_and_ends_with_its_block(tmp_path, attached):
    (tmp_path / "trip").mkdir()
    (tmp_path / "trip/a").write_bytes(b"photo")
    (tmp_path / "full").mkdir()
    (tmp_path / "full/private").write_bytes(b"diary")
    async with (
        opened(tmp_path / "alice", attached=attached == "sharer") as alice,
        opened(tmp_path / "bob", attached=attached == "joiner") as bob,
        alice.serve(**QUIET) as there,
        bob.serve(**QUIET),
    ):
        async with alice.share(tmp_path / "trip", write=True, expires="1d") as invitation:
            with pytest.raises(willowd.Error, match="directory"):
                await bob.join(invitation.code, peers=[there.address])
            with pytest.raises(willowd.Error, match="send_existing=True"):
                await bob.join(invitation.code, tmp_path / "full", peers=[there.address])
            assert await bob.join(invitation.code, tmp_path / "copy", peers=[there.address]) == "trip"
            await invitation.wait()
        assert (invitation.target, (tmp_path / "copy/a").read_bytes()) == ("trip", b"photo")
        status = await bob.status()
        [peer], [space], [file] = status.peers, status.spaces, await bob.list("trip")
        assert (peer.id, peer.spaces, space.directories) == (alice.id, ("trip",), (str(tmp_path / "copy"),))
        assert peer.name and (file.author, file.author_name) == (alice.id, peer.name)

        async with alice.share("trip") as unused:
            pass
        with pytest.raises(willowd.Error, match="has ended"):
            await unused.wait()
        with pytest.MonkeyPatch.context() as patch, pytest.raises(willowd.Error, match="has ended"):
            patch.setattr(code_client, "_AFTER_REFUSAL_SECONDS", 0)
            await bob.join(unused.code, tmp_path / "copy", peers=[there.address])


async def test_a_program_must_say_whether_anothers_space_inside_a_folder_is_passed_on(
    device, other, tmp_path
):
    await other.create("theirs")
    await device.join(await other.grant("theirs", device.id), tmp_path / "outer/theirs")
    await device.create("outer", tmp_path / "outer")
    third = ids.to_text(SecretKey(bytes(32)).public)
    with pytest.raises(willowd.Error, match="pass_on=True"):
        await device.grant("outer", third)
    for pass_on, spaces in [(False, {"outer"}), (True, {"outer", "theirs"})]:
        await device.grant("outer", third, pass_on=pass_on)
        assert {grant.space for grant in await device.grants() if grant.receiver == third} == spaces


async def test_a_code_needs_a_device_that_is_serving(other):
    await other.create("notes")
    assert (await other.status()).address is None
    with pytest.raises(willowd.Error, match="serve"):
        async with other.share("notes"):
            pytest.fail("the block ran")


async def test_pauses_and_settings(device):
    await device.pause("notes")
    assert [space.paused for space in (await device.status()).spaces] == [True]
    with pytest.raises(willowd.Error, match="empty"):
        await device.resume("")
    await device.resume("notes")
    assert [(space.paused, space.state) for space in (await device.status()).spaces] == [(False, "alone")]

    usual = await device.settings()
    await device.set_setting("name", "laptop")
    assert await device.settings() == usual | {"name": "laptop"}
    with pytest.raises(willowd.Error, match="upload_limit"):
        await device.set_setting("upload_limit", "fast")
    await device.unset_setting("name")
    assert await device.settings() == usual
