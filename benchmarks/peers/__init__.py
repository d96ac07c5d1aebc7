"""marginald beside emcee, dynesty, nautilus, PyVBMC and GPry."""
