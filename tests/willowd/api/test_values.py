"""The values that the API returns."""

import copy
import pickle

import willowd


async def test_a_listed_file_is_serialised_and_copied_by_its_released_fields(tmp_path):
    async with willowd.open_home(tmp_path / "home") as device:
        await device.create("notes")
        await device.put("notes/a", b"text")
        [file] = await device.list("notes")
    assert vars(file) == {"path": "a", "size": 4, "kind": "file", "here": True}
    for other in (pickle.loads(pickle.dumps(file)), copy.copy(file)):
        assert (other, other.author, other.target) == (file, file.author, "notes/a")
