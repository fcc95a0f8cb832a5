"""What a device keeps: entries, chunks and grants, in SQLite and files. No network."""
