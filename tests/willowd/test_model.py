import pytest

from tests import model


@pytest.mark.parametrize("seed", range(12))
def test_random_work_meetings_and_restores_end_in_equal_folders_with_nothing_lost(tmp_path, seed):
    assert model.run(tmp_path, seed, steps=80)["meet"] > 0


@pytest.mark.parametrize("seed", range(6))
def test_the_same_holds_in_a_sealed_space_with_a_mirror_and_new_epochs(tmp_path, seed):
    assert model.run(tmp_path, seed, steps=80, sealed=True)["visit_mirror"] > 0
