"""The staged method for a basis on many rows, from sums over them and a sample of them."""
