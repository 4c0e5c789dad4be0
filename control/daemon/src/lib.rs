//! A kernel-bypass DNS forwarder.
