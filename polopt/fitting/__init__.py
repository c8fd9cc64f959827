"""Fit a model to a log: servers, pauses, delays, patience and the rule; and why people waited."""
