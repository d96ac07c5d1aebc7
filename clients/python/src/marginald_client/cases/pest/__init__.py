"""Read and run a PEST case, as chapters 2 and 4 of the PEST++ manual define one."""
