"""The result folder: its manifest, its trials and its tables."""
