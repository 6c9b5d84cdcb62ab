"""From raw data to events: ranking in blocks, selection, and the angles that are clustered."""
