"""Reading and writing files: the only place that knows LPS or a file's voxel order."""
