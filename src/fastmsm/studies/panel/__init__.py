"""People seen repeatedly: all that is special to that design."""
