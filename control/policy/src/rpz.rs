//! Response policy zones (draft-vixie-dnsop-dns-rpz), with QNAME and response-IP triggers.

use std::net::IpAddr;

use ipnet::IpNet;
use shrike_cache::{Name, Rtype, Seconds};
use shrike_resolver::LocalZone;
use shrike_resolver::zonefile::Reader;

use crate::lines::is_comment;
use crate::names::Reach;
use crate::rules::Builder;
use crate::{Action, Datum, Rules};

/// Whether its first lines are those of a zone file.
pub(crate) fn is_zone(text: &str) -> bool {
    let is_record = |line: &str| {
        let mut words = line
            .split_ascii_whitespace()
            .take_while(|word| !is_comment(word))
            .take(4);
        words.any(|word| {
            ["$TTL", "$ORIGIN", "SOA", "CNAME", "IN"]
                .iter()
                .any(|known| known.eq_ignore_ascii_case(word))
        })
    };
    let mut lines = text.lines().map(str::trim).filter(|line| !is_comment(line));
    lines.next().is_some_and(is_record)
}

impl Rules {
    /// Triggers lie below the owner of the SOA record, or without one below the first `$ORIGIN`.
    pub(crate) fn read_zone(text: &str) -> Self {
        let origin = text
            .lines()
            .map(str::trim)
            .filter(|line| !is_comment(line))
            .take_while(|line| line.starts_with('$'))
            .find_map(|line| {
                let mut words = line.split_ascii_whitespace();
                words
                    .next()
                    .filter(|word| word.eq_ignore_ascii_case("$ORIGIN"))
                    .and(words.next())?
                    .parse()
                    .ok()
            });
        let (mut builder, mut apex) = (Builder::for_text(text), origin.unwrap_or_else(Name::root));
        for record in Reader::new(text, Name::root()).records() {
            match record.and_then(|record| Ok((record.data()?, record))) {
                Ok((_, record)) if record.rtype == Rtype::SOA => apex = record.owner,
                Ok((data, record)) => add(
                    &mut builder,
                    &apex,
                    &record.owner,
                    record.rtype,
                    record.ttl,
                    data,
                )
                .unwrap_or_else(|cause| {
                    builder.refuse(format_args!("line {}", record.line), cause)
                }),
                Err(error) => {
                    builder.refuse(format_args!("line {}", error.line.unwrap_or(1)), error)
                }
            }
        }
        builder.finish()
    }

    /// The rules of a zone that was transferred.
    pub fn of_zone(zone: &LocalZone) -> Self {
        let mut builder = Builder::default();
        for record in zone.records() {
            add(
                &mut builder,
                zone.origin(),
                &record.owner,
                record.rtype,
                Some(record.ttl),
                record.data,
            )
            .unwrap_or_else(|cause| builder.refuse(&record.owner, cause));
        }
        builder.finish()
    }
}

fn add(
    builder: &mut Builder,
    apex: &Name,
    owner: &Name,
    rtype: Rtype,
    ttl: Option<Seconds>,
    data: Vec<u8>,
) -> Result<(), String> {
    if owner == apex || matches!(rtype, Rtype::RRSIG | Rtype::NSEC | Rtype::NSEC3) {
        return Ok(());
    }
    let trigger = owner
        .rebase(apex, &Name::root())
        .ok_or_else(|| format!("{owner} is outside the zone {apex}"))?;
    let action = match (rtype, &data[..]) {
        (Rtype::NS | Rtype::DNAME | Rtype::DS | Rtype::DNSKEY, _) => {
            return Err(format!("{rtype} is no action"));
        }
        (Rtype::CNAME, target) => match &target.to_ascii_lowercase()[..] {
            b"\0" => Action::NxDomain,
            b"\x01*\0" => Action::NoData,
            b"\x0crpz-passthru\0" => Action::Pass,
            b"\x08rpz-drop\0" => Action::Drop,
            b"\x0crpz-tcp-only\0" => Action::TcpOnly,
            // The first form of PASSTHRU.
            target if target == trigger.as_wire() => Action::Pass,
            target
                if Name::from_wire(target)
                    .is_none_or(|target| target.ancestor(1).first_label().starts_with(b"rpz-")) =>
            {
                return Err("the action is not known".to_owned());
            }
            target => Action::Data(vec![Datum {
                rtype,
                ttl,
                data: target.into(),
            }]),
        },
        _ => Action::Data(vec![Datum { rtype, ttl, data }]),
    };
    match trigger.ancestor(1).first_label() {
        b"rpz-ip" => builder.add_network(
            network(&trigger).ok_or("the trigger is not a network")?,
            &action,
        ),
        b"rpz-client-ip" | b"rpz-nsdname" | b"rpz-nsip" => Err(format!(
            "{} triggers are not supported",
            trigger.ancestor(1)
        )),
        _ if trigger.first_label() == b"*" => {
            builder.add(trigger.parent().as_wire(), &[Reach::Below], &action)
        }
        _ => builder.add(trigger.as_wire(), &[Reach::Name], &action),
    }
}

/// Reads `24.0.2.0.192.rpz-ip` or `48.zz.db8.2001.rpz-ip`.
fn network(trigger: &Name) -> Option<IpNet> {
    let text = trigger.to_string();
    let (length, reversed) = text.strip_suffix(".rpz-ip.")?.split_once('.')?;
    let labels: Vec<_> = reversed.rsplit('.').collect();
    let v6 = || {
        labels
            .join(":")
            .replace(":zz", "zz")
            .replace("zz:", "zz")
            .replace("zz", "::")
            .parse()
            .ok()
    };
    let address: IpAddr = labels.join(".").parse().ok().or_else(v6)?;
    IpNet::new(address, length.parse().ok()?)
        .ok()
        .filter(|network| network.network() == address)
}
