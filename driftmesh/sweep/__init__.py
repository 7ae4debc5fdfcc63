"""A scenario over a grid of settings and seeds, into one table and one page of plots."""
