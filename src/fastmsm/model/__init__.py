"""What moves exist and how fast: transitions, hazard families, covariates and parameters."""
