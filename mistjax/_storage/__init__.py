"""Saved models. docs/storage.md defines the format."""
