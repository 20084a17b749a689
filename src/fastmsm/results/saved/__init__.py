"""A fit as versioned JSON. docs/results.md describes the format, which every release must read."""
