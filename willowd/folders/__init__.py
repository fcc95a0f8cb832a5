"""Keeping bound folders and the store in step."""
