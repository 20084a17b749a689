"""What a model says will happen, and how sure a fit is of it. Arrays in, arrays out."""
