"""The token formats of links: Biscuit, UCAN and CACAO."""
