"""The likelihood of intensities that are step functions, with jumps on a grid of bins."""
