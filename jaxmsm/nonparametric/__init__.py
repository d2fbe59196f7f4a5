"""The estimator of Gomon and Putter (2024): its grid, objectives, algorithms and certificate."""
