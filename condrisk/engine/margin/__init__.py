"""Dynamic initial margin, learned or by polynomial regression."""
