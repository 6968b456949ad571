"""The XVAs of many netting sets, on one machine or many, with checkpoints."""
