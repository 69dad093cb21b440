"""HDF5 files that are written whole, their locks, and checkpoints."""
