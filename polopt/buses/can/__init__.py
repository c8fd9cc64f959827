"""CAN: the readers, the search for identifiers, the verdict, the pages and the plots."""
