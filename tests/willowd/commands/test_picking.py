"""The folder picker's view of the disk."""

import os

import pytest

from willowd.commands import picking
from willowd.errors import UserError


def test_the_picker_lists_the_nearest_directory_without_hidden_names(tmp_path, monkeypatch):
    for name in ("b", "A", ".hidden"):
        (tmp_path / name).mkdir()
    (tmp_path / "a file").touch()
    found = picking.list_directory(str(tmp_path / "not/yet"), False)
    assert os.path.samefile(found.directory, tmp_path) and found.trail[-1].path == found.directory
    assert [place.name for place in found.items] == ["A", "b"]
    assert [place.name for place in picking.list_directory(str(tmp_path), True).items] == ["A", "b", "a file"]
    monkeypatch.setattr(picking, "MAX_NAMES", 1)
    found = picking.list_directory(str(tmp_path), False)
    assert (len(found.items), found.total) == (1, 2)


@pytest.mark.parametrize("name", ["", ".", "..", "../out", "a/b", "nul\0", ".willowd", "taken"])
def test_a_new_folder_needs_one_free_name(tmp_path, name):
    (parent := tmp_path / "parent").mkdir()
    picking.make_directory(str(parent), "taken")
    with pytest.raises(UserError):
        picking.make_directory(str(parent), name)
    assert (os.listdir(tmp_path), os.listdir(parent)) == (["parent"], ["taken"])
