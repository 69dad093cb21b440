"""What laboratories quote of a quantum dot or a molecule."""
