"""Short links, labels, and what works where the Biscuit library is missing."""

import io
import json
import re
import sqlite3
import zipfile
from contextlib import closing
from html import unescape

import pytest

from tests.support.bearers import DOMAIN, ask, base64url, listed, refusal
from tests.support.world import DAY, meet
from willowd.commands import links, spaces
from willowd.errors import UserError
from willowd.tokens import detect, short

LONG_NAME = "Łódź & " + "x" * 80 + ".txt"
FILES = {
    "food/recipes/bread.txt": "flour",
    f"food/recipes/cakes/{LONG_NAME}": "eggs",
    "food/recipes-old": "no",
    "diary/today": "mine",
}
SHAPED_LIKE_A_BISCUIT = base64url(b"\x12" + bytes(200))


@pytest.fixture
def alice(world):
    return world.owner(FILES)


def make(node, target="notes/food/recipes", kind="short", label=""):
    node.store.links.note_gateway(f"http://{DOMAIN}")
    return links.link(node.device, target, None, kind, label=label)


def fetch(node, url, **headers):
    response = ask(node, "GET", url.removeprefix(f"http://{DOMAIN}"), headers)
    body = response.body if isinstance(response.body, bytes) else b"".join(response.body)
    return response.status, body


def token_in(url):
    return url.split("/")[4]


def test_a_file_has_a_short_url_and_downloads_under_its_name(any_world):
    alice = any_world.owner(FILES)
    url = make(alice, f"notes/food/recipes/cakes/{LONG_NAME}").result
    assert re.fullmatch(f"http://{DOMAIN}/s/[a-z2-7]{{26}}", url)
    assert fetch(alice, url) == fetch(alice, url + "?download") == (200, b"eggs")
    disposition = ask(alice, "GET", f"/s/{token_in(url)}").headers["content-disposition"]
    assert disposition.endswith("UTF-8''%C5%81%C3%B3d%C5%BA%20%26%20" + "x" * 80 + ".txt")


def test_paths_count_from_the_linked_directory(any_world):
    alice = any_world.owner(FILES)
    url = make(alice).result
    assert [file["path"] for file in json.loads(fetch(alice, url)[1])] == ["cakes", "bread.txt"]
    assert fetch(alice, url + "bread.txt") == (200, b"flour")
    assert zipfile.ZipFile(io.BytesIO(fetch(alice, url + "?zip")[1])).read("bread.txt") == b"flour"
    assert listed(alice, token_in(url), "/food/recipes/") == ["food/recipes/cakes", "food/recipes/bread.txt"]


def test_every_address_on_its_pages_opens_and_none_names_a_directory_above(alice):
    waiting, seen = {make(alice).result.removeprefix(f"http://{DOMAIN}")}, set()
    while waiting:
        seen.add(url := waiting.pop())
        status, body = fetch(alice, url, accept="text/html")
        assert status == 200
        assert b"food" not in body
        waiting |= set(map(unescape, re.findall(r'href="([^"]*)"', body.decode("latin-1")))) - seen
    assert len(seen) == 8


def test_a_short_link_opens_nothing_outside_its_path(alice):
    url = make(alice).result
    outside = [url + tail for tail in ("../recipes-old", "%2e%2e/recipes-old", "..%2frecipes-old", "/diary")]
    outside += [f"/t/{token_in(url)}{path}" for path in ("/", "/food/", "/food/recipes-old", "/diary/today")]
    assert {fetch(alice, each) for each in outside} == {fetch(alice, url + "absent")}
    assert fetch(alice, url + "absent")[0] == 404


def test_an_altered_short_link_or_one_of_another_gateway_is_refused(world):
    alice, bob = world.pair(FILES)
    token = token_in(make(alice).result)
    altered = [token[:at] + "ab"[token[at] == "a"] + token[at + 1 :] for at in range(len(token))]
    for text in (*altered, token[:-1], token + "a", token.upper(), "%C3%A9"):
        assert fetch(alice, f"/s/{text}/")[0] == 403
    assert "another gateway" in refusal(bob, token)
    assert token_in(make(alice).result) != token


def test_a_short_link_expires_and_ends_for_good_with_its_grant(world):
    alice, bob = world.pair(FILES)
    own, bobs = make(alice).result, make(bob).result
    assert fetch(alice, own)[0] == fetch(bob, bobs)[0] == 200
    alice.revoke(bob)
    meet(bob, alice)
    bob.join(alice.grant("notes", bob, write=True))
    assert "the grant was revoked" in refusal(bob, token_in(bobs))
    assert fetch(bob, make(bob).result)[0] == 200
    world.now += DAY
    assert "the link has expired" in refusal(alice, token_in(own))


@pytest.mark.parametrize("form", ["{name}", "{url}", "<{url}cakes/?zip>", "({url}).", " {token}\n"])
def test_a_short_link_is_revoked_by_its_name_or_as_it_is_pasted(alice, form):
    other, url = make(alice).result, make(alice).result
    alice.revoke(form.format(name=alice.grants()[-1].receiver, url=url, token=token_in(url)))
    assert "the link was revoked" in refusal(alice, token_in(url))
    assert fetch(alice, other)[0] == 200
    assert [grant.state for grant in alice.grants()[1:]] == ["live", "revoked"]


def test_revoke_refuses_a_short_link_that_is_cut_or_unknown(alice):
    url = make(alice).result
    for pasted in (url[:-3], f"http://{DOMAIN}/s/{'a' * 26}"):
        with pytest.raises(UserError, match=r"cut off or altered.*give all of the link"):
            alice.revoke(pasted)


def test_a_short_token_is_in_no_log_or_table_and_only_the_devices_key_gives_it_again(world, alice):
    url = make(alice).result
    name = alice.grants()[-1].receiver
    fetch(alice, url + "bread.txt")
    alice.restart()
    assert ("sent", name, "food/recipes/bread.txt") in {(e.event, e.link, e.path) for e in alice.log()}
    home = b"".join(file.read_bytes() for file in alice.home.glob("*.db*"))
    assert name.encode() in home
    assert token_in(url).encode() not in home
    stored = alice.store.links.get(name)
    assert short.token_of(alice.key, stored) == token_in(url)
    assert short.token_of(world.node("eve").key, stored) != token_in(url)


@pytest.mark.parametrize("change", ["until = until + 1", "path = (SELECT path FROM links WHERE label = 'd')"])
def test_a_short_link_whose_row_was_changed_is_refused(alice, change):
    url = make(alice).result
    make(alice, "notes/diary", label="d")
    with closing(sqlite3.connect(alice.home / "spaces.db")) as database, database:
        database.execute(f"UPDATE links SET {change}")
    assert fetch(alice, url)[0] == 403


def test_a_label_is_one_short_line_that_only_grants_shows(alice):
    label = "<b>for Zoë</b>".ljust(links.MAX_LABEL, ".")
    url = make(alice, label=label).result
    make(alice, kind="ucan")
    for bad in (label + ".", "two\nlines", "\x1b[2J", "\u202egnp.exe", "\udcff"):
        with pytest.raises(UserError, match="a label"):
            make(alice, label=bad)
    assert [(grant.label, grant.short) for grant in alice.grants()[1:]] == [(label, True), (None, False)]
    assert b"for Zo" not in fetch(alice, url, accept="text/html")[1]


def test_without_the_library_a_plain_link_is_short_and_says_so(alice, monkeypatch):
    monkeypatch.setattr(detect, "HAS_BISCUIT", False)
    done = make(alice, kind=None)
    assert fetch(alice, done.result + "bread.txt") == (200, b"flour")
    assert "this is a short link" in done.hints[0]
    with pytest.raises(UserError, match="not installed; give --short"):
        make(alice, kind="biscuit")


def test_without_the_library_its_tokens_are_refused_with_the_next_step(alice, monkeypatch):
    monkeypatch.setattr(detect, "HAS_BISCUIT", False)
    assert re.search("not installed.*willowd link --short", refusal(alice, SHAPED_LIKE_A_BISCUIT))
    assert "cut off or altered" in refusal(alice, base64url(bytes(200)))
    with pytest.raises(UserError, match=r"not installed.*give the link's name"):
        alice.revoke(f"http://{DOMAIN}/t/{SHAPED_LIKE_A_BISCUIT}/")


@pytest.mark.skipif(not detect.HAS_BISCUIT, reason="biscuit-python has no wheel for this Python")
def test_a_plain_link_is_a_biscuit_which_is_revoked_by_name_once_the_library_is_gone(alice, monkeypatch):
    url = make(alice, kind=None).result
    assert "/t/" in url
    with monkeypatch.context() as patch:
        patch.setattr(detect, "HAS_BISCUIT", False)
        assert "not installed" in refusal(alice, token_in(url))
        alice.revoke(alice.grants()[-1].receiver)
    assert "the link was revoked" in refusal(alice, token_in(url))


@pytest.mark.parametrize("target", ["notes", "notes/food/recipes", "notes/diary/today"])
def test_a_short_link_is_shown_again_by_its_name_or_its_label(alice, target):
    url = make(alice, target, label="for Gran").result
    for name in (alice.grants()[-1].receiver, "for Gran"):
        shown = links.show(alice.device, "notes", name)
        assert shown.result == url
    assert "willowd config set http HOST:PORT" in shown.hints[-1]


def test_only_one_live_short_link_of_that_space_is_shown(alice):
    def refused(node, name, space="notes"):
        with pytest.raises(UserError) as caught:
            links.show(node.device, space, name)
        return str(caught.value)

    first, second = make(alice, label="twin").result, make(alice, label="twin").result
    assert "several links" in refused(alice, "twin")
    name = alice.grants()[-1].receiver
    alice.revoke(second)
    assert "was revoked" in refused(alice, name)
    assert links.show(alice.device, "notes", "twin").result == first
    make(alice, kind="ucan", label="long")
    assert "not a short link" in refused(alice, "long")
    spaces.create(alice.device, "other", None, False)
    assert "made no link" in refused(alice, name, "other")
    bob = alice.world.member("bob", alice)
    meet(alice, bob)
    make(bob, label="his")
    alice.revoke(bob)
    meet(alice, bob)
    assert "with the grant" in refused(bob, "his")
    alice.world.now += DAY
    make(alice, label="later")
    alice.world.now += DAY
    assert "has expired" in refused(alice, "later")


def test_the_command_prints_a_short_link_again(people):
    carol = people.add("carol")
    carol.run("create", "notes", carol.folder)
    (carol.home / "settings.toml").write_text('http = "127.0.0.1:8080"')
    url = carol.run("link", "notes", "--short", "--label", "for Gran")
    assert carol.run("link", "folder", "--show", "for Gran") == url
    assert carol.attempt("link", "notes", "--show", "for Gran", "--expires", "1h").returncode == 2
