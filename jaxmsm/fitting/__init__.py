"""Fitting in continuous time: one likelihood, one search and one covariance for every model."""
