"""Token protocols in their own terms, each translated onto the polling system."""
