"""The content of files: copies, chunks, downloads and the history."""
