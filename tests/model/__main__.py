import pathlib
import sys
import tempfile
import traceback
from collections import Counter

from tests.model import run
from tests.model.access.simulation import Simulation as AccessSimulation
from tests.model.nested import Simulation as NestedSimulation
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


MODELS = {"access": AccessSimulation, "nested": NestedSimulation}
is_named = sys.argv[1] in MODELS
sys.exit(main(MODELS.get(sys.argv[1], Simulation), *map(int, sys.argv[1 + is_named :])))
