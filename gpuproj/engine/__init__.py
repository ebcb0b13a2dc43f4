"""Private: the route that a problem takes. It plans, cuts into chunks, and drives the stages."""
