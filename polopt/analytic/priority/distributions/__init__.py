"""The parts from which `tails.py` and `transforms.py` build distributions under priority.

`services` transforms service times, `levels` turns those into transforms of waits, and `jumps`
finds the values that a wait takes with a chance above zero, which no inversion could resolve.
`heavy_traffic` and `renewal_laws` are Bertsimas and Mourtzinou's, for renewal arrivals.
"""
