"""Pickles of fits and designs, in this release's format and in earlier ones."""
