"""Data made from a model: full histories, and what a study would record of them."""
