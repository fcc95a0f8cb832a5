"""The value types of the store."""
