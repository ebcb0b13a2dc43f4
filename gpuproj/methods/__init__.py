"""Private: one file a method, written against the shim."""
