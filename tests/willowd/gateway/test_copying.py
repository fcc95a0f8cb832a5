"""Programs that copy a link's folder, and what a link's page says of its terms."""

import json
import os
import re
import shutil
import subprocess
from functools import partial

import pytest
import trio

from tests.support.bearers import DOMAIN, ask, get, link, narrowed, resource, ucan
from tests.support.faults import unavailable
from tests.support.world import DAY, tree
from willowd.formats import ids
from willowd.gateway import server
from willowd.gateway.admission import Admission
from willowd.gateway.site import Site

DATE = 1_580_702_706
DATE_TEXT = "Mon, 03 Feb 2020 04:05:06 GMT"
WGET = {"user-agent": "Wget/1.21.3", "accept": "*/*"}
ODD = ["a.txt", "10:30 é 100%.txt", "sub dir/q?x#y&z", "<a href='planted'>", "sub dir/index.html", "-dash"]


@pytest.mark.linux("wget among the tests' tools")
@pytest.mark.parametrize(("kind", "options"), [("short", ["-r"]), ("biscuit", ["-m", "-np"])])
async def test_wget_copies_a_folder_with_its_dates_beyond_the_rate_limit(world, monkeypatch, kind, options):
    if not shutil.which("wget"):
        unavailable("wget is not installed")
    monkeypatch.setattr(server, "BURST", 2)
    files = {name: f"<a href='planted'>{name}</a>".encode() for name in ODD}
    alice = world.owner({"diary": "mine", **{f"shared/{name}": data for name, data in files.items()}})
    for name in files:
        os.utime(alice.folder / "shared" / name, (DATE, DATE))
    token = link(alice, "notes/shared", kind=kind)
    gateway = server.Server(Site(Admission(alice.device, {DOMAIN}), "did"), None)
    (copy := world.root / "copy").mkdir()
    async with trio.open_nursery() as nursery:
        [listener] = await nursery.start(partial(trio.serve_tcp, gateway.serve, 0, host="127.0.0.1"))
        path = f"/s/{token}/" if kind == "short" else f"/t/{token}/shared/"
        url = f"http://127.0.0.1:{listener.socket.getsockname()[1]}{path}"
        command = ["wget", "--no-config", "--no-proxy", "-q", *options, url]
        await trio.run_process(command, cwd=copy, stdin=subprocess.DEVNULL)
        nursery.cancel_scope.cancel()
    top = next(copy.rglob("a.txt")).parent
    found = {name: data for name, data in tree(top).items() if isinstance(data, bytes)}
    assert token.encode() not in found.pop("index.html")
    assert found == files
    assert {(top / name).stat().st_mtime for name in files} == {DATE}


def test_a_copiers_listing_is_still_the_json_and_runs_nothing(world):
    alice = world.owner({"sub/a b": "text"})
    target = f"/s/{link(alice, 'notes', kind='short')}/sub/"
    plain, copied = ask(alice, "GET", target), ask(alice, "GET", target, WGET)
    [file] = json.loads(copied.body)
    assert file.pop("anchor") == "<a href='a%20b'>a%20b</a>"
    assert [file] == json.loads(plain.body)
    assert "content-security-policy" not in copied.headers  # The server's sandbox applies.
    assert ask(alice, "GET", target, WGET | {"accept": "application/json"}) == plain
    assert ask(alice, "GET", target.removesuffix("/"), WGET).headers["location"] == "sub/"
    assert ask(alice, "HEAD", target + "./a%20b", {"user-agent": "rclone/v1.60"}).status == 200


def test_a_file_is_unchanged_only_at_its_own_date_and_its_tag_counts_first(world):
    alice = world.owner({"a": "text"})
    os.utime(alice.folder / "a", (DATE, DATE))
    fetch = partial(get, alice, link(alice, "notes", kind="short"), "/a")
    assert fetch().headers["last-modified"] == DATE_TEXT
    assert fetch(if_modified_since=DATE_TEXT).status == 304
    assert fetch(if_modified_since=DATE_TEXT.replace("2020", "2025")).status == 200
    assert fetch(if_modified_since=DATE_TEXT, if_none_match='"other"').status == 200


def terms(node, token, path="/"):
    return re.search("</h1><small>(.*?)</small>", get(node, token, path, accept="text/html").body.decode())[1]


def test_a_page_gives_the_chosen_name_and_the_end_and_never_the_login(world):
    alice = world.owner({"a": "text"})
    token, end = link(alice, "notes", 2 * DAY, "short"), "This link ends on 2027-01-17 at 08:00 UTC"
    assert terms(alice, token) == f"Shared by <bdi>device {ids.short(alice.id)}</bdi>. {end}."
    (alice.home / "settings.toml").write_text('name = "Alice <b>"')
    alice.device.reload_settings()
    assert terms(alice, token, "/a") == f"Shared by <bdi>Alice &lt;b&gt;</bdi>. {end}."
    world.now += 2 * DAY
    assert b"Alice" not in get(alice, token, "/", accept="text/html").body


def test_a_page_claims_no_sharer_or_end_that_the_gateway_does_not_know(world):
    alice, bob = world.pair({"a": "text"})
    theirs = terms(alice, ucan(bob.key, alice.key, resource(alice, bob)))
    assert theirs == f"Served by <bdi>device {ids.short(alice.id)}</bdi>."
    token = narrowed(link(alice, "notes", kind="biscuit"), alice, "check if true;")
    assert terms(alice, token).endswith("UTC at the latest.")
