import os
import shutil

import pytest
from msgspec.structs import replace

from tests.support.world import DAY, meet, noise, tree
from willowd.commands import files
from willowd.commands.history import restore
from willowd.config.settings import TEMPLATE, Settings, read_settings
from willowd.errors import UserError


def edit(alice, bob, name, *texts):
    for text in texts:
        alice.write(name, text)
        meet(alice, bob)


def spooled(node):
    return sorted(file.read_bytes() for file in (node.folder / ".willowd/spool").iterdir())


@pytest.mark.parametrize("bind", [True, False])
def test_what_a_sync_replaces_or_deletes_can_be_restored_for_everyone(world, bind):
    alice = world.owner()
    bob = world.member("bob", alice, write=True, bind=bind)
    edit(alice, bob, "a", "first", "second!")
    (alice.folder / "a").unlink()
    meet(alice, bob)
    newest, oldest = bob.history("notes/a")
    assert [(p.path, p.event, p.size) for p in (newest, oldest)] == [
        ("a", "deleted", 7),
        ("a", "replaced", 5),
    ]
    for version, expected in [(None, "second!"), (oldest.version, "first"), (None, "second!")]:
        restore(bob.device, "notes/a", version)
        meet(alice, bob)
        assert alice.files() == {"a": expected}


def test_a_whole_directory_comes_back_as_it_was(world):
    alice, bob = world.pair(
        {"d/a": "1", "d/e/big": noise(3 * 2**20), "d/empty": "", "d/run": "#!", "other": "2"}
    )
    (alice.folder / "d/hollow").mkdir()
    (alice.folder / "d/link").symlink_to("a")
    (alice.folder / "d/run").chmod(0o755)
    meet(alice, bob)
    before, file_stat = tree(alice.folder / "d"), (alice.folder / "d/run").stat()
    shutil.rmtree(alice.folder / "d")
    (alice.folder / "other").unlink()
    meet(alice, bob)
    restore(bob.device, "notes/d", None)
    meet(alice, bob)
    assert tree(alice.folder / "d") == tree(bob.folder / "d") == before
    now = (alice.folder / "d/run").stat()
    assert (now.st_mode, now.st_mtime_ns) == (file_stat.st_mode, file_stat.st_mtime_ns)
    assert "other" not in alice.files()


def test_a_directory_keeps_its_current_files_unless_a_version_takes_it_back(world):
    alice, bob = world.pair({"d/a": "good", "d/b": "good", "d/c": "good"})
    alice.write_all({"d/a": "scrambled", "d/b": "scrambled", "d/new": "new"})
    (alice.folder / "d/c").unlink()
    meet(alice, bob)
    edit(alice, bob, "d/a", "scrambled again")
    restore(bob.device, "notes/d", None)
    assert bob.files() == {"d/a": "scrambled again", "d/b": "scrambled", "d/c": "good", "d/new": "new"}
    with pytest.raises(UserError, match="--version"):
        restore(bob.device, "notes/d", None)
    restore(bob.device, "notes/d", bob.history()[-1].version)
    assert bob.files() == {"d/a": "good", "d/b": "good", "d/c": "good", "d/new": "new"}


def test_a_restore_keeps_what_it_replaces_even_an_edit_that_was_not_scanned(world):
    alice, bob = world.pair({"a": "first"})
    edit(alice, bob, "a", "second")
    bob.write("a", "typed just now")
    restore(bob.device, "notes/a", None)
    assert bob.files() == {"a": "first"}
    restore(bob.device, "notes/a", None)
    assert bob.files() == {"a": "typed just now"}


def test_a_reader_restores_into_its_own_folder_alone(world):
    alice, bob = world.pair({"a": "first", "d/b": "kept"}, write=False)
    shutil.rmtree(alice.folder / "d")
    edit(alice, bob, "a", "second")
    for target in ("notes/a", "notes/d/b"):
        assert "kept and not sent" in restore(bob.device, target, None).hints[-1]
    meet(alice, bob)
    assert (alice.files(), bob.files()) == ({"a": "second"}, {"a": "first", "d/b": "kept"})


def test_a_directory_gets_back_its_last_deletion_and_not_older_ones(world):
    alice, bob = world.pair({"d/long gone": "1", "d/a": "2"})
    (alice.folder / "d/long gone").unlink()
    meet(alice, bob)
    world.now += DAY
    shutil.rmtree(alice.folder / "d")
    meet(alice, bob)
    restore(bob.device, "notes/d", None)
    assert bob.files() == {"d/a": "2"}


def test_restore_refuses_where_it_could_not_write(world):
    alice, bob = world.pair({"ignored": "first", "edited": "first"}, write=False)
    for name in ("ignored", "edited"):
        edit(alice, bob, name, "second")
    edit(alice, bob, ".willowignore", "ignored")
    bob.write("edited", "bob's")
    for name, says in [("ignored", "left out here"), ("edited", "move it away")]:
        with pytest.raises(UserError, match=says):
            restore(bob.device, f"notes/{name}", None)
    assert bob.files() == {".willowignore": "ignored", "ignored": "second", "edited": "bob's"}


def test_put_and_rm_keep_what_they_displace(world):
    alice = world.owner({"a": "first"})
    alice.put("notes/a", "second")
    files.rm(alice.device, "notes/a", recursive=False)
    assert spooled(alice) == [b"first", b"second"]
    assert [past.event for past in alice.history()] == ["deleted", "replaced"]


def test_restore_changes_nothing_on_bad_input_or_a_damaged_version(world):
    alice, bob = world.pair({"a": "first"})
    edit(alice, bob, "a", "second")
    [kept] = (bob.folder / ".willowd/spool").iterdir()
    file_stat = kept.stat()
    kept.write_text("FIRST")
    os.utime(kept, ns=(file_stat.st_atime_ns, file_stat.st_mtime_ns))
    for target, version, says in [
        ("notes/b", None, "no earlier"),
        ("notes/a", 99, "no version"),
        ("notes/a", None, "damaged"),
    ]:
        with pytest.raises(UserError, match=says):
            restore(bob.device, target, version)
    assert (bob.files(), spooled(bob)) == ({"a": "second"}, [b"FIRST"])


@pytest.mark.parametrize(("settings", "days"), [("", 30), ("history_days = 2", 2)])
def test_history_is_kept_for_so_many_days(world, settings, days):
    alice, bob = world.pair({"a": "first"})
    bob.set(settings)
    edit(alice, bob, "a", "second")
    world.now += days * DAY - DAY // 2
    assert (len(bob.history()), spooled(bob)) == (1, [b"first"])
    world.now += DAY
    assert (bob.history(), spooled(bob)) == ([], [])


def test_history_keeps_the_newest_versions_that_fit_its_size(world):
    alice, bob = world.pair()
    bob.set('history_size = "2.5 kB"')
    edit(alice, bob, "a", "1" * 1000, "2" * 1000, "3" * 1000, "too big" * 1000, "current")
    world.now += DAY
    assert len(bob.history()) == 2
    assert spooled(bob) == [b"2" * 1000, b"3" * 1000]


def test_history_is_not_served_and_fills_no_later_record(world):
    alice, bob = world.pair({"a": noise(2**20)})
    (alice.folder / "a").unlink()
    meet(alice, bob)
    world.now += DAY
    alice.write("again", noise(2**20))
    assert meet(alice, bob).sent[alice] > 2**20


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_settings_are_read_however_they_were_saved(tmp_path, encoding):
    file = tmp_path / "settings.toml"
    file.write_bytes(
        'history_days = 7\r\nhistory_size = "500mib"\r\ndeletion_guard = false\r\n'.encode(encoding)
    )
    assert read_settings(file) == Settings(history_days=7, history_size=500 * 2**20, deletion_guard=False)


def test_the_template_shows_every_setting_with_its_default_or_an_example(tmp_path):
    file = tmp_path / "settings.toml"
    file.write_text("\n".join(line[2:] for line in TEMPLATE.splitlines() if " = " in line))
    assert file.read_text().count("=") == len(Settings.__struct_fields__)
    examples = ("name", "peers", "upload_limit", "download_limit", "listen", "interface")
    examples += ("http", "http_cert", "http_key", "http_url")
    assert replace(read_settings(file), **{key: getattr(Settings(), key) for key in examples}) == Settings()


@pytest.mark.parametrize(
    "line",
    [
        "histroy_days = 7",
        "history_days = -1",
        "history_days = true",
        'history_size = "lots"',
        "history_size = 1,500 GB",
    ],
)
def test_a_wrong_setting_is_named_with_its_line(tmp_path, line):
    file = tmp_path / "settings.toml"
    file.write_text(f"# a comment\n\n{line}\n")
    with pytest.raises(UserError, match="line 3"):
        read_settings(file)


def test_a_setting_in_a_code_page_is_refused_but_a_comment_is_not(tmp_path):
    (file := tmp_path / "settings.toml").write_bytes('# café\nname = "café"'.encode("cp1252"))
    with pytest.raises(UserError, match="line 2: name is not UTF-8"):
        read_settings(file)
