"""The read-only HTTP gateway, which serves files to the bearers of tokens."""
