"""A small blog. Its models, reads and sample data do not depend on Cachematic; only its views do."""
