"""A loss that is a mixture of parts, such as a market move and a default."""
