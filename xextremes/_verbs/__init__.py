"""The methods of the accessor, one a module: Datasets in, a Dataset out."""
