"""Named arrays and a manifest, to a file and back. Nothing here knows what a fit is."""
