"""Data to try jaxmsm on."""

from jaxmsm.datasets.simulated import example
from jaxmsm.datasets.teeth import tandmobiel

__all__ = ["example", "tandmobiel"]
