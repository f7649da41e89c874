"""The study behind docs/accuracy.md."""
