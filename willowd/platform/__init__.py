"""All that differs between operating systems, apart from file calls."""
