"""A filter's response under component tolerances, by ngspice: docs/studies/filter.md."""
