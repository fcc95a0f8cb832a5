import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests import model
from tests.model import nested
from willowd.engine.merge_planner import MergePlanner
from willowd.folders.indexer import Indexer

# This prints the fingerprints of a plain and a sealed run, with the wall clock moved by some hours.
REPLAY = """
import pathlib, sys, time
real, shift = time.time_ns, int(sys.argv[2]) * 3600 * 10**9
time.time_ns = lambda: real() + shift
time.time = lambda: time.time_ns() / 10**9
from tests import model
for seed in (18, 19):
    print(model.run(pathlib.Path(sys.argv[1], str(seed)), seed, 60, sealed=seed == 19).fingerprint)
"""


@pytest.mark.parametrize("seed", [*range(0, 10, 2), 1344])
def test_random_work_meetings_and_mishaps_end_in_equal_folders_with_nothing_lost_or_leaked(tmp_path, seed):
    assert model.run(tmp_path, seed, steps=80).counts["meet"] > 0


@pytest.mark.parametrize("seed", range(1, 9, 2))
def test_the_same_holds_in_a_sealed_space_with_a_mirror_and_new_epochs(tmp_path, seed):
    assert model.run(tmp_path, seed, steps=80, sealed=True).counts["visit_mirror"] > 0


@pytest.mark.parametrize("seed", range(4))
def test_nothing_is_lost_or_crosses_over_when_one_folder_lies_inside_another(tmp_path, seed):
    counts = model.run(tmp_path, seed, steps=60, sealed=seed % 2 == 1, model=nested.Simulation).counts
    assert counts["arrivals in the inner folder"] and counts["arrivals in the outer folder"]


def test_a_seed_gives_the_same_records_files_and_log_in_another_process_at_another_time(tmp_path):
    def replay(number):
        return subprocess.check_output(
            [sys.executable, "-c", REPLAY, tmp_path / str(number), str(7 * number)],
            cwd=Path(model.__file__).parents[2],
            env={**os.environ, "PYTHONHASHSEED": str(number), "TZ": f"ABC-{5 * number}"},
            text=True,
        )

    first = replay(1)
    assert first.count("records") == 2
    assert replay(2) == first


@pytest.mark.parametrize("seed", [20, 21])
def test_handling_new_files_in_batches_changes_neither_the_folders_nor_the_index(tmp_path, monkeypatch, seed):
    def run(name):
        return model.run(tmp_path / name, seed, steps=80, sealed=seed % 2 == 1).fingerprint

    batched, batches = run("batched"), []
    monkeypatch.setattr(Indexer, "_without_past", lambda _, batch: batches.append(batch) or set())
    monkeypatch.setattr(MergePlanner, "_plan_new_files", lambda *_: set())
    assert run("one by one") == batched
    assert batches
