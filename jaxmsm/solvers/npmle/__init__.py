"""The default solver of the non-parametric likelihood: `hybrid` joins one algorithm a file."""
