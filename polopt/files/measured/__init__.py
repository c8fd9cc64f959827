"""Files of measurements, read through `tables`: samples for a key, and logs of busy periods."""
