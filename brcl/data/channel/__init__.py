"""Channels as data: the interface of a source, and the physics from paths to matrices."""
