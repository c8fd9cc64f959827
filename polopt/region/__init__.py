"""The achievable region of a priority queue, and convex optimisation over it."""
