"""The disk work that keeps folders in step with the store."""
