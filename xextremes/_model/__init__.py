"""What the max-linear model needs of labelled cells and of data."""
