"""From a model to its estimate: pairs or clusters, search, sandwich."""
