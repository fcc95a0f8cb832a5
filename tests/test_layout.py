"""The rules of the layout that import-linter cannot hold."""

import pathlib
import re
from collections import defaultdict

ROOT = pathlib.Path(__file__).parents[1]
SOURCES = {
    file.relative_to(ROOT).as_posix(): file.read_text("utf-8")
    for package in ("capabilities", "protocol", "store", "willowd")
    for file in (ROOT / package).rglob("*.py")
}
WRITE = re.compile(r"""(?:\bUPDATE (?!SET)|DELETE FROM |INSERT (?:OR \w+ )?INTO |\.insert\(\s*")([a-z_]+)""")


def test_only_the_os_layer_asks_which_system_it_runs_on():
    asking = [name for name, text in SOURCES.items() if re.search(r"sys\.platform|os\.name\b", text)]
    assert asking
    assert [name for name in asking if not name.startswith(("store/fs/", "willowd/platform/"))] == []


def test_each_table_is_written_by_one_module():
    writers = defaultdict(set)
    for name, text in SOURCES.items():
        if name.startswith("store/") and not name.endswith("schema.py"):
            for table in WRITE.findall(text):
                writers[table].add(name)
    assert writers["entries"] == {"store/index/entries.py"}
    assert {table: names for table, names in writers.items() if len(names) > 1} == {}
