"""The result for `Voxels`. Their solver is `jaxbounds.methods.voxels`."""
