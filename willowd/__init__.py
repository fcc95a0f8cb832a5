"""Peer-to-peer folder sync in which every read needs a capability."""
