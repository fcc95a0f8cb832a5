"""Merges records into what a path shows, and turns edits into records. It uses no folder and no network."""
