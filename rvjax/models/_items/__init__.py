"""Networks of people's answers to binary or ordered items."""
