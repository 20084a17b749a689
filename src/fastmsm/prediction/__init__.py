"""What a model says will happen, and how sure a fit is of it: from arguments to tables."""
