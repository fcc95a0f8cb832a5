"""A device's entries, content and grants, kept in SQLite and in files. Nothing here uses the network."""
