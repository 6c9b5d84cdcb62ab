"""The example data of `xextremes.tutorial`: simulated, or downloaded and converted."""
