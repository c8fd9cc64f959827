"""A model's queues as a spreadsheet: one row a queue, one column a key.

Columns may also hold top-level and [optimize] keys, with one value each, and `position` gives the
order. So a sheet can be a whole model.
"""
