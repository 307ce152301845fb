"""Linear algebra: each solver conditions a process on its runs, behind one interface."""
