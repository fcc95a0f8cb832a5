"""A seeded model of people who share a folder: python -m tests.model FIRST_SEED COUNT [STEPS]

Odd seeds are run on a sealed space. A run that fails prints its log if COUNT is 1. The package `access` has a
second model, of grants that end, and `nested` puts one folder inside another.
"""

import os

from tests.model.simulation import Simulation
from tests.support.world import World
from willowd.platform import process


def run(root, seed, steps, *, sealed=False, model=Simulation):
    """Returns the finished simulation, or raises with its log as a note."""
    process.allow_many_files()
    with World(root, sealed=sealed) as world:
        world.callback(os.umask, os.umask(0o022))
        simulation = model(world, seed)
        try:
            simulation.run(steps)
        except BaseException as error:
            error.add_note("\n".join([f"seed {seed}", *simulation.log]))
            raise
        return simulation
