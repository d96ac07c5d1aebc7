"""Read and simulate a PEtab problem of format 1 or 2, with an SBML model."""
