//! The dedicated reverse zone (section 3.1).

use std::fmt::Write;
use std::net::IpAddr;

use data_encoding::HEXLOWER;
use futures_util::future::{join_all, try_join};
use ring::digest::{SHA256, digest};
use shrike_cache::{Name, Rtype, rdata};

use crate::channel::Delivery;
use crate::limits::ADDRESSES;
use crate::{Fault, Key, Object, Reach};

const REVOKED: &str = "_revoked";
/// An IPv6 address takes this much of a name.
pub const LONGEST_PREFIX: usize = 68;

/// The lines of a zone file that publish `object` in `zone`, perhaps with the mark of revocation.
pub fn records(object: &Object, zone: &Name, is_revoked: bool) -> Vec<String> {
    let hash = HEXLOWER.encode(&digest(&SHA256, object.claims.id.as_bytes()).as_ref()[..16]);
    let owner = format!("{hash}.id.{zone}").replace("..", ".");
    let pointer = |key| match key {
        Key::Address(address) => Some(format!("{} IN PTR {owner}", reverse(address, zone)?)),
        Key::Name(_) => None,
    };
    let strings: Vec<u8> = object
        .text
        .as_bytes()
        .chunks(255)
        .flat_map(|chunk| [&[chunk.len() as u8], chunk].concat())
        .collect();
    let mut lines: Vec<_> = object.claims.keys().filter_map(pointer).collect();
    lines.push(format!(
        "{owner} IN TXT {}",
        rdata::to_text(Rtype::TXT, &strings)
    ));
    lines.extend(is_revoked.then(|| format!("{REVOKED}.{owner} IN TXT \"revoked\"")));
    lines
}

fn reverse(address: IpAddr, zone: &Name) -> Option<Name> {
    let mut labels = String::new();
    match address {
        IpAddr::V4(v4) => v4
            .octets()
            .iter()
            .rev()
            .try_for_each(|byte| write!(labels, "{byte}.")),
        IpAddr::V6(v6) => v6
            .octets()
            .iter()
            .rev()
            .try_for_each(|byte| write!(labels, "{:x}.{:x}.", byte & 15, byte >> 4)),
    }
    .ok()?;
    labels += if address.is_ipv4() { "in-addr" } else { "ip6" };
    labels.parse::<Name>().ok()?.rebase(&Name::root(), zone)
}

/// A name has a word for each of its addresses.
pub(crate) async fn fetch(
    zone: &Name,
    key: &Key,
    reach: &impl Reach,
) -> Vec<Result<Delivery, Fault>> {
    let addresses = match key {
        Key::Address(address) => vec![*address],
        Key::Name(name) => match reach.addresses(name).await {
            Ok(addresses) => addresses,
            Err(cause) => {
                return vec![Err(Fault::Unreachable(format!(
                    "cannot resolve {key}: {cause}"
                )))];
            }
        },
    };
    join_all(
        addresses
            .into_iter()
            .take(ADDRESSES)
            .map(|address| fetch_at(zone, address, reach)),
    )
    .await
}

async fn fetch_at(zone: &Name, address: IpAddr, reach: &impl Reach) -> Result<Delivery, Fault> {
    let invalid = |cause: &str| Fault::Invalid(cause.to_owned());
    let pointer = reach
        .proven(
            &reverse(address, zone).ok_or_else(|| invalid("the zone's name is too long"))?,
            Rtype::PTR,
        )
        .await?;
    let owner = match &pointer.records[..] {
        [] => {
            return Ok(Delivery {
                object: None,
                is_revoked: false,
                until: pointer.until,
            });
        }
        [owner] => Name::from_wire(owner).filter(|owner| owner.is_below(zone)),
        _ => return Err(invalid("the address has several PTR records")),
    };
    let names = owner.and_then(|owner| Some((owner.child(REVOKED.as_bytes())?, owner)));
    let (mark, owner) = names.ok_or_else(|| invalid("the PTR record leads out of the zone"))?;
    let (mark, text) = try_join(
        reach.proven(&mark, Rtype::TXT),
        reach.proven(&owner, Rtype::TXT),
    )
    .await?;
    let (object, is_revoked) = match (&text.records[..], !mark.records.is_empty()) {
        ([strings], is_revoked) => (Some(joined(strings)), is_revoked),
        (_, true) => (None, true),
        _ => {
            return Err(invalid(
                "the PTR record does not lead to exactly one TXT record",
            ));
        }
    };
    Ok(Delivery {
        object,
        is_revoked,
        until: pointer.until.min(text.until).min(mark.until),
    })
}

fn joined(mut strings: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some((part, rest)) = strings
        .split_first()
        .and_then(|(&length, rest)| rest.split_at_checked(length.into()))
    {
        bytes.extend_from_slice(part);
        strings = rest;
    }
    bytes
}
