"""Turn what the user passed into checked options and clean data."""
