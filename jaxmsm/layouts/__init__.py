"""`Visits`, and the layouts that a table of them may come in."""
