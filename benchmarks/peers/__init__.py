"""marginald beside emcee, nautilus, dynesty and PyVBMC."""
