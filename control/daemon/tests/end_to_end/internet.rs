//! The daemon as a resolver in a small internet, with zones of every kind, sound and broken.

use shrike_bench::lab::{Internet, Site};

use crate::rig::{Rig, Setup, Tier};

pub const ECDSA: &str = "ECDSAP256SHA256";

/// What each zone at the bottom holds.
pub const HOSTS: &str = "www A 192.0.2.80
www TXT hello
alias CNAME www
far CNAME www.ed25519.example.
dangling CNAME none
*.wild A 192.0.2.81
*.walias CNAME www
a.b.empty A 192.0.2.82
moved DNAME nsec3.example.
mail MX 10 www
";

/// The zones that validate, by their first label, algorithm and flags for signing.
pub const SECURE: [(&str, &str, &str); 8] = [
    ("rsasha1", "RSASHA1 -b 1024", ""),
    ("rsasha1-nsec3", "RSASHA1-NSEC3-SHA1 -b 1024", "-n -t 0"),
    ("rsasha256", "RSASHA256 -b 2048", ""),
    ("rsasha512", "RSASHA512 -b 1024", ""),
    ("p256", ECDSA, ""),
    ("p384", "ECDSAP384SHA384", ""),
    ("ed25519", "ED25519", ""),
    ("nsec3", ECDSA, "-n -t 5 -s c0ffee"),
];

/// A root on server 1, `example` on server 2, and `children`.
pub fn tree(children: impl IntoIterator<Item = Site>) -> Vec<Site> {
    let top = [Site::new(".", 1, ""), Site::new("example", 2, "")];
    let top = top.map(|site| site.signed(ECDSA, "").unwrap());
    top.into_iter().chain(children).collect()
}

/// An unsigned zone below `example`, on server 3.
pub fn plain(label: &str) -> Site {
    Site::new(&format!("{label}.example"), 3, HOSTS)
}

/// The same, signed.
pub fn signed(label: &str) -> Site {
    plain(label).signed(ECDSA, "").unwrap()
}

/// A signed zone whose address for `www` was changed afterwards.
pub fn forged(label: &str) -> Site {
    signed(label).with(|site| site.damage = Some(|line| line.replace("192.0.2.80", "203.0.113.6")))
}

/// Starts `sites`, and the daemon with their root's hints and key. `keys` override the config.
pub fn start(tier: Tier, sites: Vec<Site>, keys: &str) -> (Rig, Internet) {
    let setup = Setup::new(tier);
    let internet = Internet::start(&setup.lab.server.namespace, sites).unwrap();
    (resolving(setup, &internet).with(keys).start(), internet)
}

pub fn resolving(setup: Setup, internet: &Internet) -> Setup {
    let setup = setup.with(&internet.shrike_config());
    setup.with("forward = []\ndnssec.validate = true")
}
