"""The campaign directory: manifest, journal and lock."""
