"""The running daemon: start-up, scheduling, command dispatch and pairing codes."""
