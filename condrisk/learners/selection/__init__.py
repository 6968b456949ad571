"""`learner="auto"`: try forms on held-out rows, and blend the best."""
