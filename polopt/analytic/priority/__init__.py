"""Methods for priority systems.

Class i has rate a_i, mean service b_i and load r_i = a_i b_i. R0 = sum(a_i E[B_i^2]) / 2 is the
mean residual service that an arrival finds, and r_A is the load of a set of classes A. A customer
who comes in a batch stands behind mean work e_i of that batch; e_i is 0 for single arrivals.
"""
