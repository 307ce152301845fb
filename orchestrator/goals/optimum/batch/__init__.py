"""Selection of the next batch: runs by expected improvement, and runs that a category lacks."""
