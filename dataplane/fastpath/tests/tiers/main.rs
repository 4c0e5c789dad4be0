//! Holds the tiers to the same bytes, with the real XDP program, workers and sockets. Needs root.

mod captures;
mod generated;
mod queries;
mod rig;
mod table;
mod torn;
