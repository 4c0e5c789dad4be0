//! Resolution of cache misses.
