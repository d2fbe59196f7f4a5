"""Families of intensities: each says how parameters, time and covariates give the rates."""
