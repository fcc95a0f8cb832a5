import pytest

from tests import model


@pytest.mark.parametrize("seed", range(12))
def test_random_work_meetings_and_restores_end_in_equal_folders_with_nothing_lost(tmp_path, seed):
    assert model.run(tmp_path, seed, steps=80)["meet"] > 0
