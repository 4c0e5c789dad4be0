//! Local records, written as in a zone file or a hosts file.

use std::net::IpAddr;

use shrike_cache::{Name, Rtype};
use shrike_resolver::zonefile::Reader;

use crate::lines::{host, hosts_line, is_boilerplate, is_comment};
use crate::names::Reach;
use crate::policy::address;
use crate::rules::Builder;
use crate::{Action, Datum, Rules};

impl Rules {
    /// Reads a record from each line. An address without a PTR record gets one for its first name.
    pub fn read_records<'a>(lines: impl Iterator<Item = &'a str>) -> Self {
        let (mut builder, mut pointers) = (Builder::default(), Vec::new());
        for (index, line) in lines
            .map(str::trim)
            .enumerate()
            .filter(|(_, line)| !is_comment(line))
        {
            let added = records(line).and_then(|records| {
                records.into_iter().try_for_each(|(owner, datum)| {
                    if owner.first_label() == b"*" {
                        return builder.add(
                            owner.parent().as_wire(),
                            &[Reach::Below],
                            &Action::Data(vec![datum]),
                        );
                    }
                    pointers.extend(
                        address(datum.rtype, &datum.data)
                            .filter(|address| !address.is_unspecified())
                            .map(|address| (address, owner.clone(), datum.ttl)),
                    );
                    builder.add(owner.as_wire(), &[Reach::Name], &Action::Data(vec![datum]))
                })
            });
            added.unwrap_or_else(|cause| builder.refuse(format_args!("line {}", index + 1), cause));
        }
        for (address, name, ttl) in pointers {
            let (owner, datum) = (
                reverse(address),
                Datum {
                    rtype: Rtype::PTR,
                    ttl,
                    data: name.as_wire().into(),
                },
            );
            if !builder.has(&owner) {
                builder
                    .add(owner.as_wire(), &[Reach::Name], &Action::Data(vec![datum]))
                    .expect("the name has no other record");
            }
        }
        builder.finish()
    }
}

fn records(line: &str) -> Result<Vec<(Name, Datum)>, String> {
    if let Some((address, names)) = hosts_line(line) {
        let datum = match address {
            IpAddr::V4(address) => Datum {
                rtype: Rtype::A,
                ttl: None,
                data: address.octets().into(),
            },
            IpAddr::V6(address) => Datum {
                rtype: Rtype::AAAA,
                ttl: None,
                data: address.octets().into(),
            },
        };
        let record = |name| {
            Ok((
                Name::from_wire(&host(name)?).ok_or("no domain name")?,
                datum.clone(),
            ))
        };
        return names
            .filter(|name| !is_boilerplate(name))
            .map(record)
            .collect();
    }
    let read = Reader::new(line, Name::root()).records().map(|record| {
        let (data, record) = record
            .and_then(|record| Ok((record.data()?, record)))
            .map_err(|error| error.to_string())?;
        match record.rtype {
            Rtype::SOA | Rtype::NS | Rtype::DNAME | Rtype::RRSIG | Rtype::OPT | Rtype::ANY => {
                Err(format!("{} records need a [[zone]]", record.rtype))
            }
            rtype => Ok((
                record.owner,
                Datum {
                    rtype,
                    ttl: record.ttl,
                    data,
                },
            )),
        }
    });
    if line.starts_with('$') {
        Err("directives need a [[zone]]".to_owned())
    } else {
        read.collect()
    }
}

fn reverse(address: IpAddr) -> Name {
    let (labels, suffix): (String, _) = match address {
        IpAddr::V4(address) => (
            address
                .octets()
                .iter()
                .rev()
                .map(|byte| format!("{byte}."))
                .collect(),
            "in-addr.arpa",
        ),
        IpAddr::V6(address) => (
            address
                .octets()
                .iter()
                .rev()
                .map(|byte| format!("{:x}.{:x}.", byte & 15, byte >> 4))
                .collect(),
            "ip6.arpa",
        ),
    };
    (labels + suffix)
        .parse()
        .expect("digits and dots make a name")
}
