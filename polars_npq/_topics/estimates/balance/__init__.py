"""`balance=`: each group tilted to one mix of covariates, and the errors that follow."""
