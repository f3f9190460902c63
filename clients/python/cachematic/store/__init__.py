"""The Redis side: addresses, routing, the lease recipe, the channel and the in-process tier."""
