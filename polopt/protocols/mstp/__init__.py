"""BACnet MS/TP: the bus as a ring, its traffic as measured, and the fit between the two."""
