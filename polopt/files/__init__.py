"""Reading and writing model files, sheets, samples, captures and study folders."""
