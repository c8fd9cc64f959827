"""What kernels take and give: rings, classes, times, capacity, objectives and results.

Nothing here knows of a description, a file or a terminal.
"""
