"""Reading and writing files: the only place that knows LPS, voxel order or FSL's frame."""
