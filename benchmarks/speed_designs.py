"""The sizes and designs that the speed benchmark runs, and that its page shows."""

SIZES = (100, 1000, 10_000, 100_000, 1_000_000)
DEATHS = {"panel": "seen at visits", "exact": "exactly timed"}
