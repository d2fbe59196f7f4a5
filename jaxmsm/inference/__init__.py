"""The bootstrap, tests and diagnostics, each a function of a finished fit."""
