"""The grants and keys that this device has issued."""
