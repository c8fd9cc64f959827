"""Compiled simulators, and the statistics that they share."""
