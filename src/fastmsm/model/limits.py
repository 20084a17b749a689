"""Sizes past which a model is refused, since its fit would outlast anyone's patience or memory."""

MOST_STATES = 200
MOST_PARAMETERS = 2000
MOST_PHASES = 10  # of one state
MOST_PATHS = 5000
MOST_PREDICTIONS = 20_000_000  # people x times, in one call
