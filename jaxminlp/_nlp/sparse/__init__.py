"""Local solves of one point at a time, on the host, in step with the nonzeros."""
