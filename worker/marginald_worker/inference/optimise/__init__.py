"""Climbs to a mode, and the local models from which they learn slope and curvature."""
