"""The compiled loops, and their records. They see arrays of numbers, and nothing else."""
