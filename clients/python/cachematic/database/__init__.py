"""The PostgreSQL side: where connections come from, scopes on them, and what else is run meanwhile."""
