"""What the solvers maximise: each likelihood, with its data kept on the device."""
