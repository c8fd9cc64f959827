"""The parts from which `tails.py` builds the distributions of waits under priority.

`services` transforms service times, `levels` turns those into transforms of waits, and `jumps`
finds the values that a wait takes with a chance above zero, which no inversion could resolve.
"""
