//! Ranks, the RRset store and the answer table.
