"""What the solvers maximise: each likelihood, and the points at which it has been evaluated."""
