//! Who may ask, and what they are told of ADoT.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

/// The allowed source addresses.
#[derive(Clone, Debug)]
pub struct Acl {
    prefixes: Vec<IpNet>,
    /// Sorted and disjoint.
    v4: Vec<RangeInclusive<u32>>,
    v6: Vec<RangeInclusive<u128>>,
    signalling: Option<Signalling>,
}

/// A query that has ADOTD gets ADOTA in its reply (draft-dickson-dprive-adot-auth section 8).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signalling {
    /// The code of ADOTD. The XDP program keeps the one that it started with.
    pub asked_by: u16,
    /// The code of ADOTA, and its value.
    pub offer: (u16, u8),
    /// The code of the Recursive-Identifier, which a miss takes to the control plane.
    pub identifier: u16,
}

impl Acl {
    /// The client group of all allowed sources: they share one set of replies.
    pub const GROUP: u8 = 0;

    /// Allows `prefixes`, which may overlap, and nothing else.
    pub fn new(prefixes: &[IpNet]) -> Self {
        let mut prefixes = IpNet::aggregate(&prefixes.to_vec());
        prefixes.sort();
        let (mut v4, mut v6) = (Vec::new(), Vec::new());
        for prefix in &prefixes {
            match prefix {
                IpNet::V4(net) => v4.push(net.network().into()..=net.broadcast().into()),
                IpNet::V6(net) => v6.push(net.network().into()..=net.broadcast().into()),
            }
        }
        Self {
            prefixes,
            v4,
            v6,
            signalling: None,
        }
    }

    /// The same, with ADOTA for those who ask.
    pub fn with_signalling(self, signalling: Signalling) -> Self {
        Self {
            signalling: Some(signalling),
            ..self
        }
    }

    #[inline]
    pub(crate) fn signalling(&self) -> Option<Signalling> {
        self.signalling
    }

    /// The group of an allowed client.
    #[inline]
    pub fn group(&self, client: IpAddr) -> Option<u8> {
        match client {
            IpAddr::V4(address) => covers(&self.v4, address.into()),
            IpAddr::V6(address) => covers(&self.v6, address.into()),
        }
        .then_some(Self::GROUP)
    }

    pub(crate) fn prefixes(&self) -> &[IpNet] {
        &self.prefixes
    }
}

#[inline]
fn covers<T: Ord>(ranges: &[RangeInclusive<T>], address: T) -> bool {
    let index = ranges.partition_point(|range| *range.end() < address);
    ranges
        .get(index)
        .is_some_and(|range| *range.start() <= address)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allows(prefixes: &[&str], client: &str) -> bool {
        let prefixes: Vec<_> = prefixes
            .iter()
            .map(|prefix| prefix.parse().unwrap())
            .collect();
        Acl::new(&prefixes).group(client.parse().unwrap()).is_some()
    }

    #[test]
    fn overlapping_prefixes_allow_their_union_and_no_more() {
        let prefixes = [
            "192.0.2.64/26",
            "10.1.0.0/16",
            "10.0.0.0/8",
            "2001:db8::/32",
        ];
        for client in [
            "10.0.0.0",
            "10.255.255.255",
            "192.0.2.127",
            "2001:db8:ffff::1",
        ] {
            assert!(allows(&prefixes, client), "{client}");
        }
        for client in [
            "9.255.255.255",
            "192.0.2.63",
            "192.0.2.128",
            "2001:db9::",
            "::ffff:10.0.0.1",
        ] {
            assert!(!allows(&prefixes, client), "{client}");
        }
    }

    #[test]
    fn one_family_does_not_open_the_other() {
        assert!(allows(&["::/0"], "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff"));
        assert!(allows(&["0.0.0.0/0"], "255.255.255.255"));
        assert!(!allows(&["::/0"], "192.0.2.1"));
        assert!(!allows(&["0.0.0.0/0"], "::1"));
    }
}
