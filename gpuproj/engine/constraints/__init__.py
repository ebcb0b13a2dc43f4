"""Linear constraints, as rounds of problems that have bounds alone. docs/methods.md has the mathematics."""
