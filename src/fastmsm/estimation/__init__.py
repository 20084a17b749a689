"""Finding the maximum: starts, scaling, Newton-Raphson, E-M and the numerical Hessian."""
