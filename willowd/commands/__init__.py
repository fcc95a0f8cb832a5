"""What the commands do to a device, whichever process holds it."""
