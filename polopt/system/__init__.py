"""Frozen, validated descriptions: times, queues, systems, goals and results."""
