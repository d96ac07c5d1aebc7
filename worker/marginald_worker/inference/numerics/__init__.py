"""Tools that know no posterior: lattices, angles, mixtures of normals and weighted samples."""
