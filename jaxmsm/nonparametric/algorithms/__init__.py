"""The default non-parametric solver. Each file holds one algorithm, and `hybrid` combines them."""
