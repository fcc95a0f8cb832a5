import pytest

import willowd
from tests.support.api import opened


@pytest.fixture(params=[False, True], ids=["own", "attached"])
def attached(request):
    return request.param


@pytest.fixture
async def device(tmp_path, attached):
    """A device with the space `notes` in the directory `notes`."""
    async with opened(tmp_path / "home", attached=attached) as device:
        await device.create("notes", tmp_path / "notes")
        yield device


@pytest.fixture
async def other(tmp_path):
    async with willowd.open_home(tmp_path / "other") as other:
        yield other
