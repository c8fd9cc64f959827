"""The achievable region of a priority queue, and the choice of a policy.

`convex/` finds the best mean waits in the region and proves it. `direct/` searches each form of
policy for goals that mean waits do not settle. `finder`, `choice`, `staffing` and `optimize` put
the two to work, each building on the one before.
"""
