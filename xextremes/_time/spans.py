"""The names of episodes are in `axes`."""

from xextremes._time.axes import episode_members, episode_window

__all__ = ["episode_members", "episode_window"]
