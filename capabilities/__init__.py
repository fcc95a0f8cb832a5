"""Willow's data model, Meadowcap capabilities, groups and sealing. This package does no I/O."""
