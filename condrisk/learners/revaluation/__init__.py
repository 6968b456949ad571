"""Refits that follow a small change in the data, holding every choice of the first fit."""
