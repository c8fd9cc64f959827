"""CAN databases: read DBC, KCD, SYM and ARXML files, and write a DBC file back."""
