"""Search each form of policy on its predicted figures, for goals that mean waits do not settle."""
