"""What was seen. A study checks its own rows, then checks them against a model as `Records`."""
