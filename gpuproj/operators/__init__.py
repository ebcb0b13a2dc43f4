"""Private: the ways in which a method sees A."""
