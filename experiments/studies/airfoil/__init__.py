"""The airfoil with the least drag, by NeuralFoil: docs/studies/airfoil.md."""
