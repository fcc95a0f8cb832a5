"""A few runs of the access model. If a change makes a seed miss its events, choose another that has them."""

import pytest

from tests import model
from tests.model.access.simulation import Simulation

THIEF_FAILED = "a thief's change got out, and does not stand"


def run(root, seed):
    return model.run(root, seed, steps=80, sealed=seed % 2 == 1, model=Simulation)


@pytest.mark.parametrize(
    ("seed", "events"),
    [
        (15, ["revoke", "backdate", "go_or_come", "accept", "stands: adopted by a user", THIEF_FAILED]),
        (16, ["second keys", "recover", "followed", "stands: kept by the revoker", "stands: carried over"]),
    ],
)
def test_live_devices_converge_nothing_late_stands_and_nothing_vanishes_unreported(tmp_path, seed, events):
    counts = run(tmp_path, seed).counts
    assert [event for event in events if not counts[event]] == []


def test_a_seed_gives_the_same_records_and_log_again(tmp_path):
    first, second = run(tmp_path / "1", 6), run(tmp_path / "2", 6)
    assert first.fingerprint == second.fingerprint
    assert all(first.counts[event] for event in ("set_clock", "stands: taken in by a writer", "reported"))
