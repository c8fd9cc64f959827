"""What a search may vary: the designs of a ring, and the groups of priority classes."""
