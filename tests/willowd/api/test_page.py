"""The API's page in the manual, and its examples."""

import dataclasses
import pathlib
import re

import pytest
import trio

import willowd
from tests.support.api import QUIET
from willowd.config.home import Home

PAGE = (pathlib.Path(__file__).parents[3] / "docs/reference/python-api.md").read_text("utf-8")
FIRST, STREAMS, CODE, BLOCKING, ASYNCIO = re.findall(r"^```python\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def home_on_loopback(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    home = Home(tmp_path / "my-home")
    (home.path / "settings.toml").write_text('discovery = false\nlisten = "127.0.0.1:0"\n', "utf-8")


def test_the_programs_run(capsys):
    for program in (FIRST, BLOCKING, ASYNCIO):
        exec(program, {})
    printed = capsys.readouterr().out.splitlines()
    assert printed == ["todo.txt True", "notes/todo.txt b'flour'", "b'flour'", "b'eggs'"]


async def test_the_functions_run(tmp_path, other):
    sender, printed = trio.open_memory_channel(1)
    names = {"trio": trio, "print": sender.send_nowait}
    exec(STREAMS + CODE, names)
    (tmp_path / "film.mkv").write_bytes(b"frames")
    (tmp_path / "trip").mkdir()
    async with willowd.open_home("my-home") as device, other.serve(**QUIET):
        await device.create("notes")
        await names["copy_in_and_out"](device)
        assert (tmp_path / "copy.mkv").read_bytes() == b"frames"
        async with (
            device.serve() as server,
            willowd.open_home("my-home") as attached,
            trio.open_nursery() as nursery,
        ):
            nursery.start_soon(names["offer"], attached, pathlib.Path("trip"))
            code = await printed.receive()
            assert await other.join(code, tmp_path / "copy", peers=[server.address]) == "trip"


def test_the_page_names_every_export_member_and_field():
    for name in willowd.__all__:
        value = getattr(willowd, name)
        assert re.search(rf"`(willowd\.)?{name}`|{name}\(", PAGE), name
        if dataclasses.is_dataclass(value):
            assert [field.name for field in dataclasses.fields(value) if f"`{field.name}`" not in PAGE] == []
        else:
            members = (member for member in vars(value) if member[0] != "_")
            assert [member for member in members if f"{name.lower()}.{member}" not in PAGE] == []
