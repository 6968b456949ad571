"""Whole runs, from input files to result files: the margin study and the XVA run."""
