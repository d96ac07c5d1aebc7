"""Checks for a posterior that has no answer: improper, with a flipped sign, or with lost mass."""
