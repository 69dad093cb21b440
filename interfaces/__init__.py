"""The command line, run files and plots."""
