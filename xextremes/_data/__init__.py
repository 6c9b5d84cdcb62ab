"""Labelled data in, labelled results out: conventions, options, alignment and the stored format."""
