//! What a resolver has to say about itself.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};

use shrike_cache::Name;

use crate::{Error, limits, wire};

/// Where DoH is served.
pub const DOH_PATH: &str = "/dns-query";

/// A kind of encrypted DNS.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// DNS over TLS.
    Dot,
    /// DNS over HTTPS.
    Doh,
    /// DNS over QUIC.
    Doq,
}

impl Kind {
    /// Every kind.
    pub const ALL: [Self; 3] = [Self::Dot, Self::Doh, Self::Doq];

    /// The DNS-SD service type, such as `_dot._tcp`.
    pub fn service_type(self) -> &'static str {
        match self {
            Self::Dot => "_dot._tcp",
            Self::Doh => "_doh._tcp",
            Self::Doq => "_doq._udp",
        }
    }

    /// The ALPN identifiers that are advertised for it.
    pub fn alpn(self) -> &'static [&'static str] {
        match self {
            Self::Dot => &["dot"],
            Self::Doh => &["h2", "h3"],
            Self::Doq => &["doq"],
        }
    }

    /// The service type's name under `domain`, in wire form.
    pub(crate) fn under(self, domain: &[u8]) -> Vec<u8> {
        wire::prefixed(self.service_type().split('.'), domain)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Dot => "dot",
            Self::Doh => "doh",
            Self::Doq => "doq",
        })
    }
}

/// A listener that is really up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listener {
    /// What it speaks.
    pub kind: Kind,
    /// Where. A wildcard stands for the host's addresses of that IP version alone.
    pub address: SocketAddr,
}

/// Everything that is advertised.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Facts {
    /// The name that people see, of at most 63 bytes.
    pub instance: String,
    /// The name in the certificate (the ADN), which is the TXT key `domain`.
    pub name: Option<Name>,
    /// The SHA-256 of the leaf certificate's DER.
    pub fingerprint: [u8; 32],
    /// The TXT key `pri`. Clients prefer lower values.
    pub priority: u16,
    /// The listeners.
    pub listeners: Vec<Listener>,
}

impl Facts {
    /// Checks that the names fit their records, as [`Advertiser`](crate::Advertiser) does.
    pub fn check(&self) -> Result<(), Error> {
        // RFC 6763 section 4.1.1.
        if !(1..=63).contains(&self.instance.len()) || self.instance.contains(char::is_control) {
            return Err(Error::Instance(self.instance.clone()));
        }
        if self.txt(Kind::Dot).iter().any(|pair| pair.len() > 255) {
            return Err(Error::NameTooLong);
        }
        Ok(())
    }

    /// One offer for each kind and port that can be reached from elsewhere.
    pub(crate) fn offers(&self, own: &[IpAddr]) -> Vec<Offer> {
        let mut groups = BTreeMap::<_, Vec<IpAddr>>::new();
        for Listener { kind, address } in &self.listeners {
            let ip = address.ip().to_canonical();
            let group = groups.entry((*kind, address.port())).or_default();
            if ip.is_unspecified() {
                group.extend(own.iter().filter(|own| own.is_ipv4() == ip.is_ipv4()));
            } else {
                group.push(ip);
            }
        }
        let mut offers = Vec::<Offer>::new();
        for ((kind, port), mut addresses) in groups {
            addresses.retain(|&address| is_reachable(address));
            addresses.sort();
            addresses.dedup();
            if !addresses.is_empty() {
                offers.push(Offer {
                    kind,
                    port,
                    addresses,
                    instance: self.instance.clone(),
                    first: offers.iter().all(|offer| offer.kind != kind),
                    txt: wire::strings(self.txt(kind)),
                });
            }
        }
        offers
    }

    fn txt(&self, kind: Kind) -> Vec<String> {
        let hex = self.fingerprint.map(|byte| format!("{byte:02X}")).concat();
        let name = self.name.as_ref().map(Name::to_string);
        let pairs = [
            (kind == Kind::Doh).then(|| format!("path={DOH_PATH}")),
            Some(format!("alpn={}", kind.alpn().join(","))),
            Some(format!("pri={}", self.priority)),
            Some(format!("fp_sha256={hex}")),
            name.map(|name| format!("domain={}", name.strip_suffix('.').unwrap_or(&name))),
        ];
        pairs.into_iter().flatten().collect()
    }
}

/// One DNS-SD instance. It has a host name of its own, because the listeners of a resolver need
/// not share their addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Offer {
    pub kind: Kind,
    pub port: u16,
    pub addresses: Vec<IpAddr>,
    pub instance: String,
    /// Whether it is the first of its kind, which has the plain name and enumerates the type.
    pub first: bool,
    pub txt: Vec<u8>,
}

impl Offer {
    /// The instance label after this many conflicts (RFC 6763 appendix D).
    pub fn instance_label(&self, conflicts: u32) -> String {
        let mut suffix = String::new();
        if !self.first {
            suffix += &format!(" port {}", self.port);
        }
        if conflicts > 0 {
            suffix += &format!(" ({})", u64::from(conflicts) + 1);
        }
        let end = self.instance.floor_char_boundary(63 - suffix.len());
        format!("{}{suffix}", &self.instance[..end])
    }

    /// The host label after this many conflicts. The kind in it keeps it apart from the machine's
    /// own name, which belongs to the system's responder.
    pub fn host_label(&self, conflicts: u32) -> String {
        let words = self.instance.split(|c: char| !c.is_ascii_alphanumeric());
        let mut words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
        if words.is_empty() {
            words.push("resolver");
        }
        let mut label = format!("{:.40}-{}", words.join("-").to_lowercase(), self.kind);
        if !self.first {
            label += &self.port.to_string();
        }
        if conflicts > 0 {
            label += &format!("-{}", u64::from(conflicts) + 1);
        }
        label
    }

    /// Keeps the addresses that are `wanted` and fit, and says whether any are left.
    pub fn narrow(&mut self, wanted: impl Fn(IpAddr) -> bool) -> bool {
        let mut counts = [0; 2];
        self.addresses.retain(|&address| wanted(address));
        self.addresses.retain(|address| {
            let count = &mut counts[usize::from(address.is_ipv6())];
            *count += 1;
            *count <= limits::ADDRESSES_PER_FAMILY
        });
        !self.addresses.is_empty()
    }
}

/// Whether `address` can stand for one host in the eyes of another.
pub(crate) fn is_reachable(address: IpAddr) -> bool {
    let address = address.to_canonical();
    let is_broadcast = matches!(address, IpAddr::V4(v4) if v4.is_broadcast());
    !(address.is_loopback() || address.is_unspecified() || address.is_multicast() || is_broadcast)
}

/// Whether `address` means nothing without an interface.
pub(crate) fn needs_scope(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local())
}

#[cfg(test)]
pub(crate) fn sample(listeners: &[(Kind, &str)]) -> Facts {
    let listener = |&(kind, address): &(Kind, &str)| Listener {
        kind,
        address: address.parse().unwrap(),
    };
    Facts {
        instance: "Edge".to_owned(),
        name: "dns.test".parse().ok(),
        fingerprint: [0xab; 32],
        priority: 10,
        listeners: listeners.iter().map(listener).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_that_a_service_listens_on_are_offered() {
        let facts = sample(&[
            (Kind::Dot, "0.0.0.0:853"),
            (Kind::Dot, "[fd00::1]:8853"),
            (Kind::Doh, "127.0.0.1:443"),
        ]);
        let own = ["127.0.0.1", "10.0.0.1", "fd00::1"].map(|ip| ip.parse().unwrap());
        let offers = facts.offers(&own);
        assert_eq!(offers.len(), 2);
        assert_eq!(offers[0].addresses, own[1..2]);
        assert_eq!(offers[1].addresses, own[2..]);
        assert_eq!(offers[1].instance_label(0), "Edge port 8853");
        assert_eq!(offers[1].host_label(1), "edge-dot8853-2");
    }

    #[test]
    fn a_renamed_instance_still_fits_a_label() {
        let mut facts = sample(&[(Kind::Dot, "10.0.0.1:853")]);
        facts.instance = "é".repeat(31);
        facts.check().unwrap();
        assert_eq!(facts.offers(&[])[0].instance_label(1).len(), 62);
        facts.instance += "é";
        assert!(matches!(facts.check(), Err(Error::Instance(_))));
    }
}
