"""The closure's compiled iteration, on the records of `records.py`.

The covariance of the queue lengths is carried round the polling table. Each visit is replaced by
its linear regression on the length Y that it finds: `limited.py` supplies that for a queue with no
buffer limit, and `buffered.py` for one with. `means.py` keeps the first moments in balance.
`sweep.py` makes one pass, and `settle.py` repeats it until nothing changes, helped by
`acceleration.py`, which sees the unknowns as the vector of `coordinates.py`.

The modules share this notation.

    a, b, r    a queue's arrival rate, mean service and load a b
    d          its dispersion: the variance of its arrivals in a long time, over their mean
    C          the mean cycle
    K          the most that a visit may serve, which is random under a hold time
    Y, N, L    the length that a visit finds, the number that it serves, the length that it leaves
    T          the number that the visit would serve with no limit
    I          the absence: the time from the end of a visit to the same queue's next

Apart from `buffered.solve_chains`, these kernels allocate nothing. So they use loops and scratch
rows where NumPy would use arrays.
"""
