//! Frame and query parsing, replies, and the AF_XDP and socket workers.
