"""A principal-component emulator of many related outputs (docs/methods/many-outputs.md)."""
