//! DNS over UDP and TCP, as client and as server.
