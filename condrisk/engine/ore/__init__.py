"""The terms of a run of the Open Source Risk Engine, and its figures beside ours."""
