"""A fit, and the tables, plots and files that are made from it."""
