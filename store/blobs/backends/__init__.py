"""The places where spooled content can be kept."""
