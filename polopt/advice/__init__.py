"""What both optimisers share: predict, judge, gather evidence, and put the advice together."""
