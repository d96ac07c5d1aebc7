"""The default method: lattices that follow the posterior, and a surrogate to cut their error."""
