"""Runs a workload under Cachematic and under each of its peers, and compares them."""
