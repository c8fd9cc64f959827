"""One folder for each bus, with all that polopt knows of it beyond its model in `protocols/`.

Only the table in `api/kinds.py` leads here.
"""
