"""Choose CAN identifiers: as few new ones as make every message safe, or else what would."""
