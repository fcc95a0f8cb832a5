import pathlib
import sys
import tempfile
import traceback
from collections import Counter

from tests.model import run
from tests.model.access.simulation import Simulation as AccessSimulation
from tests.model.simulation import Simulation


def main(model, first, count, steps=80):
    totals, failed = Counter(), []
    for seed in range(first, first + count):
        with tempfile.TemporaryDirectory() as root:
            try:
                totals += run(pathlib.Path(root), seed, steps, sealed=seed % 2 == 1, model=model).counts
            except Exception as error:  # noqa: BLE001 - One run that crashes must not end the others.
                failed.append(seed)
                print(traceback.format_exc() if count == 1 else f"seed {seed}: {error!r}", flush=True)
    print(f"{count} runs of {steps} steps; failed: {failed or 'none'}; {dict(sorted(totals.items()))}")
    return bool(failed)


is_access = sys.argv[1:2] == ["access"]
sys.exit(main(AccessSimulation if is_access else Simulation, *map(int, sys.argv[1 + is_access :])))
