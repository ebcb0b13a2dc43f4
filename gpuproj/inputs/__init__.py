"""Private: what users pass is checked once, here, and becomes a problem."""
