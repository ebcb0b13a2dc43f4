"""A matrix that stays in blocks, on a cluster or on disk, and the passes over it."""
