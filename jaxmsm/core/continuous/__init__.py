"""The likelihood of intensities in continuous time."""
