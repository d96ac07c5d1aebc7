"""The search for modes, by climbs from many starts, and profiles along their ridges."""
