"""Syncing with one peer, without a socket."""
