"""Refuse a problem that is too large, before anything of that size is allocated."""

from jaxmsm.errors import DataError

MAX_BINS = 20_000_000
MAX_BYTES = 64 * 2**30


def check_size(n_bins: int, n_links: int, n_states: int, n_transitions: int) -> None:
    """Raise a ``DataError`` if the grid, or the memory that it needs, is past its limit."""
    remedy = "Round the times, to whole days for example, so that fewer are distinct"
    if n_bins > MAX_BINS:
        raise DataError(
            f"The grid would have {n_bins:,} bins, and the limit is {MAX_BINS:,}. "
            f"{remedy}, or lower substeps."
        )
    # The kernel's tables and their gradients, then the solver's copies of the entries.
    floats = (14 * n_bins + 2 * n_links) * n_states**2 + 10 * n_bins * (n_states + n_transitions)
    if 8 * floats > MAX_BYTES:
        raise DataError(
            f"{n_bins:,} bins and {n_links:,} pairs of visits with {n_states} states would need "
            f"about {8 * floats / 2**30:,.0f} GB of memory, and the limit is "
            f"{MAX_BYTES / 2**30:.0f} GB. {remedy}, or merge some states."
        )
