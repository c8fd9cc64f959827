"""BACnet MS/TP: the trunk as a polling system, and its fit to the frames of a capture."""
