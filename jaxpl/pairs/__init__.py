"""Turn grouping factors into padded tiles of pairs."""
