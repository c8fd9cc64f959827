"""Tables as people save them: CSV and xlsx, their numbers, and columns of measured times."""
