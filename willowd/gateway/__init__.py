"""The read-only HTTP gateway, and the tokens that it takes."""
