"""The adaptive method, which takes the four steps in a loop. Start with `loop.py`."""
