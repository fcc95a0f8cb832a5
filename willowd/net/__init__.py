"""Finding peers and talking to them."""
