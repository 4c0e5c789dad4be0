//! Who may ask, and on what terms.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use crate::meter::Limiter;
use crate::{Cookies, RateLimit};

/// The allowed source addresses, and what else decides a reply besides the table.
#[derive(Clone, Debug)]
pub struct Acl {
    /// The longest that holds an address counts.
    prefixes: Vec<(IpNet, Client)>,
    /// The same for IPv4 and IPv6 as ranges, each up to the start of the next.
    ranges: [Vec<(u128, Option<Client>)>; 2],
    pub(crate) signalling: Option<Signalling>,
    pub(crate) cookies: Option<Cookies>,
    pub(crate) rate_limit: Option<RateLimit>,
    /// The fast path makes this of `rate_limit`.
    pub(crate) limiter: Option<Limiter>,
}

/// An allowed source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Client {
    pub(crate) group: u8,
    pub(crate) is_unlimited: bool,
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
    /// The group of the clients that are in no other.
    pub const GROUP: u8 = 0;

    /// Allows `prefixes`, which may overlap, and nothing else.
    pub fn new(prefixes: &[IpNet]) -> Self {
        Self::with_groups(prefixes, &[], &[])
    }

    /// The same, where the longest of `groups` gives a client its group, and the rate limit spares `unlimited`.
    pub fn with_groups(allowed: &[IpNet], groups: &[(IpNet, u8)], unlimited: &[IpNet]) -> Self {
        let merged = |prefixes: &[IpNet]| {
            Prefixes::new(
                IpNet::aggregate(&prefixes.to_vec())
                    .into_iter()
                    .map(|prefix| (prefix, ())),
            )
        };
        let (allowed, groups, unlimited) = (
            merged(allowed),
            Prefixes::new(groups.iter().copied()),
            merged(unlimited),
        );
        let client = |prefix| {
            allowed.longest(prefix).map(|()| Client {
                group: groups.longest(prefix).unwrap_or(Self::GROUP),
                is_unlimited: unlimited.longest(prefix).is_some(),
            })
        };
        let all: BTreeSet<_> = allowed
            .0
            .keys()
            .chain(groups.0.keys())
            .chain(unlimited.0.keys())
            .copied()
            .collect();
        let mut edges = [BTreeSet::new(), BTreeSet::new()];
        for prefix in &all {
            let (family, last) = number(prefix.broadcast());
            let after = last
                .checked_add(1)
                .filter(|&after| family == 1 || after <= u32::MAX.into());
            edges[family].extend(after.into_iter().chain([number(prefix.network()).1]));
        }
        let range = |family, start| {
            (
                start,
                client(
                    match family {
                        0 => IpAddr::from(Ipv4Addr::from(start as u32)),
                        _ => Ipv6Addr::from(start).into(),
                    }
                    .into(),
                ),
            )
        };
        Self {
            prefixes: all
                .into_iter()
                .filter_map(|prefix| Some((prefix, client(prefix)?)))
                .collect(),
            ranges: [0, 1].map(|family| {
                edges[family]
                    .iter()
                    .map(|&start| range(family, start))
                    .collect()
            }),
            signalling: None,
            cookies: None,
            rate_limit: None,
            limiter: None,
        }
    }

    /// The same, with ADOTA for those who ask.
    pub fn with_signalling(self, signalling: Signalling) -> Self {
        Self {
            signalling: Some(signalling),
            ..self
        }
    }

    /// The same, with or without server cookies and a rate limit.
    pub fn with_guards(self, cookies: Option<Cookies>, rate_limit: Option<RateLimit>) -> Self {
        Self {
            cookies,
            rate_limit,
            ..self
        }
    }

    /// The group of an allowed client.
    #[inline]
    pub fn group(&self, client: IpAddr) -> Option<u8> {
        Some(self.client(client)?.group)
    }

    #[inline]
    pub(crate) fn client(&self, address: IpAddr) -> Option<Client> {
        let (family, address) = number(address);
        let ranges = &self.ranges[family];
        ranges[..ranges.partition_point(|&(start, _)| start <= address)]
            .last()?
            .1
    }

    pub(crate) fn prefixes(&self) -> &[(IpNet, Client)] {
        &self.prefixes
    }
}

#[inline]
fn number(address: IpAddr) -> (usize, u128) {
    match address {
        IpAddr::V4(address) => (0, address.to_bits().into()),
        IpAddr::V6(address) => (1, address.to_bits()),
    }
}

/// Values by prefix, and the lengths that occur.
struct Prefixes<T>(HashMap<IpNet, T>, BTreeSet<u8>);

impl<T: Copy> Prefixes<T> {
    fn new(values: impl Iterator<Item = (IpNet, T)>) -> Self {
        let values: HashMap<_, _> = values.collect();
        let lengths = values.keys().map(IpNet::prefix_len).collect();
        Self(values, lengths)
    }

    fn longest(&self, inner: IpNet) -> Option<T> {
        self.1
            .range(..=inner.prefix_len())
            .rev()
            .find_map(|&length| {
                self.0
                    .get(&IpNet::new(inner.addr(), length).ok()?.trunc())
                    .copied()
            })
    }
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
    fn the_longest_group_counts_and_lets_no_one_in() {
        let net = |text: &str| text.parse().unwrap();
        let acl = Acl::with_groups(
            &[net("10.1.0.0/16")],
            &[(net("10.0.0.0/8"), 1), (net("10.1.2.0/24"), 2)],
            &[net("10.1.2.128/25")],
        );
        let found = [
            "10.2.0.0",
            "10.1.1.255",
            "10.1.2.0",
            "10.1.2.255",
            "10.1.3.0",
        ]
        .map(|text| {
            acl.client(text.parse().unwrap())
                .map(|client| (client.group, client.is_unlimited))
        });
        assert_eq!(
            found,
            [
                None,
                Some((1, false)),
                Some((2, false)),
                Some((2, true)),
                Some((1, false))
            ]
        );
    }

    #[test]
    fn one_family_does_not_open_the_other() {
        assert!(allows(&["::/0"], "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff"));
        assert!(allows(&["0.0.0.0/0"], "255.255.255.255"));
        assert!(!allows(&["::/0"], "192.0.2.1"));
        assert!(!allows(&["0.0.0.0/0"], "::1"));
    }
}
