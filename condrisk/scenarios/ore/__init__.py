"""Readers of the output of the Open Source Risk Engine."""
