"""What peers say to each other. Bytes in, events out; no I/O."""
