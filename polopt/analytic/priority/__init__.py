"""Analytic methods for priority systems. `methods.py` lists them in the order that they are tried.

Every module here uses this notation, for class i:

    a_i    its arrival rate
    B_i    its service time, whose mean is b_i
    r_i    its load, a_i b_i; r_A is the load of a set of classes A
    W_i    its mean wait
    e_i    the mean work of a customer's own batch that stands before it; 0 for single arrivals
    R0     sum(a_i E[B_i^2]) / 2, the mean residual service that an arrival finds

An event is the arrival of one batch. An order lists the indices of the classes, highest first, and
a tier is a run of it whose classes share one priority. Arrays are in file order unless a docstring
says otherwise.
"""
