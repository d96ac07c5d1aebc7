"""The method of Joshi, Brown and Joe: points over a box, then a least-squares fit on each axis."""
