"""BACnet MS/TP: the readers of captures, the importer, its page and the plots."""
