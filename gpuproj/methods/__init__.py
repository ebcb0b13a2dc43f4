"""Private: one file a method, written against the shim, and `auto` for the choice among them."""
