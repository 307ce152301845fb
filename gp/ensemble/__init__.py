"""The default model. docs/methods/smooth-model.md states it in equations."""
