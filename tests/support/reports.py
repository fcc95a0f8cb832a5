"""Finds the classes of the JSON reports."""

import importlib
import pkgutil

from willowd import reports


def declared_reports():
    """Returns every class that `willowd.reports` declares, by name."""
    names = (f"{reports.__name__}.{module.name}" for module in pkgutil.iter_modules(reports.__path__))
    return {
        name: value
        for module in map(importlib.import_module, names)
        for name, value in vars(module).items()
        if isinstance(value, type) and value.__module__ == module.__name__
    }
