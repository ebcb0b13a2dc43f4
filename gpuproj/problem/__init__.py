"""Private: what is being solved, the points on their way, and the judge of their answers."""
