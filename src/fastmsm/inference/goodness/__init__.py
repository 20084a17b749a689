"""Pearson's χ² for any study: forecasts of each record, grouped into cells, and a p-value."""
