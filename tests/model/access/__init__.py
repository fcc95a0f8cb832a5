"""A seeded model of grants that end, and of a stolen owner: python -m tests.model access FIRST COUNT [STEPS]

Odd seeds are run on a sealed space with a mirror. A run that fails prints its log if COUNT is 1.
"""
