"""The wire protocol between peers. It takes bytes and returns events, and does no I/O."""
