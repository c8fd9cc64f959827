"""Propose a count of servers for each interval of a day or a week, with a rule to go with it."""
