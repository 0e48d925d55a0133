"""`ols`: least squares on blocks, covariates and factorial terms, from the cells that exist. One analysis at a time."""
