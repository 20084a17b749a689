"""People examined once: all that is special to that design."""
