"""The paper's studies, benchmarks against peers, and worked studies."""
