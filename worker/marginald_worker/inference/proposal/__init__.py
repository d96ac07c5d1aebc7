"""The importance sampler's proposal: a mixture of normals for each region of mass."""
