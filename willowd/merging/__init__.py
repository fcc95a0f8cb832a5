"""From records to what a path shows, and from an edit to a record. No files, no network."""
