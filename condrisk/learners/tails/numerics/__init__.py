"""The laws, likelihoods and searches that the tails are built from. None is public."""
