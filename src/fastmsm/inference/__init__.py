"""What a fit allows one to say: intervals, tests and what the data leave open."""
