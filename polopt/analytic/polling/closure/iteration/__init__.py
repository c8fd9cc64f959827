"""The closure's compiled iteration, on the records of `records.py`.

The covariance of the queue lengths is carried round the table. Each visit is replaced by its
linear regression on the length Y that it finds: `limited.py` supplies that for a queue with no
buffer limit, and `buffered.py` for one with. `sweep.py` makes one pass, and `settle.py` repeats it
until nothing changes.
"""
