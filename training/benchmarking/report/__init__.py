"""A benchmark's results in words: the tables, and the page that holds them."""
