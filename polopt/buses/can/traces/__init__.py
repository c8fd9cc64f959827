"""CAN traces: read the frames that a logger recorded, and measure each identifier's timing."""
