"""What a search may vary: a ring's settings and order, priority groups, and timers in either."""
