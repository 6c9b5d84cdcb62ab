"""The checks of the data and of the events. They warn, and never change a result."""
