"""Convex costs of the mean waits: their optimum, its proof, and the policies that attain it."""
