"""Token protocols in their own terms, each translated onto the features of a polling system."""
