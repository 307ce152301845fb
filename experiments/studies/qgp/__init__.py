"""The published QGP runs, calibrated against measurements: docs/studies/qgp.md."""
