"""The tables of `index.db`, which a device can rebuild from its folders and its peers."""
