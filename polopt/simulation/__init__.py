"""Compiled simulators, and the statistics that they share.

`simulate.py` is the way in. It makes an `Experiment` of a system: `polling.py` for a ring,
`priority.py` for classes, and `replay.py` for either with a log. `runs.py` plans its replications
and adds up their counts. `stability.py` says which queues are stable, and `statistics.py` turns the
counts into estimates with intervals. The loops themselves are in `kernels/`.
"""
