//! The real `shrike` binary, tested from outside in labs of its own. These tests need root.
//!
//! They form one program, with a module per topic, because each further one costs a link.

/// Runs each named `fn(Tier)` as three tests, one for each tier that answers hits.
macro_rules! on_every_tier {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use crate::rig::Tier;

            #[test]
            fn kernel() {
                super::$test(Tier::Kernel);
            }

            #[test]
            fn af_xdp() {
                super::$test(Tier::AfXdp);
            }

            #[test]
            fn socket() {
                super::$test(Tier::Socket);
            }
        }
    )+};
}

mod channels;
mod internet;
mod rig;
mod site;
mod world;

mod access;
mod adot;
mod anycast;
mod attachment;
mod commands;
mod comparison;
mod discovery;
mod encrypted;
mod expiry;
mod faults;
mod fleet;
mod forwarding;
mod framing;
mod hints;
mod hits;
mod interfaces;
mod limits;
mod monitoring;
mod odar;
mod overload;
mod package;
mod peers;
mod policy;
mod protocol;
mod recursion;
mod reload;
mod restarts;
mod tcp;
mod tunnels;
mod zones;
