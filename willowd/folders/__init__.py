"""Reads and writes the user's folders, to keep them in step with the store."""
