//! Records, from a scenario's text or from a message, in one form that compares.

use std::fmt;

use anyhow::{Context, Result, anyhow, bail};
use domain::base::iana::Class;
use domain::base::name::ParsedName;
use domain::base::rdata::{ComposeRecordData, ParseAnyRecordData, UnknownRecordData};
use domain::base::{Message, ParsedRecord};
use domain::dep::octseq::Parser;
use domain::rdata::AllRecordData;
use shrike_cache::{Name, Rtype, rdata};
use shrike_resolver::zonefile;

const DEFAULT_TTL: u32 = 3600;

#[derive(Clone, Debug)]
pub(super) struct Record {
    pub owner: Name,
    pub rtype: Rtype,
    pub class: Class,
    pub ttl: u32,
    pub data: Vec<u8>,
    /// The data with its names in lower case.
    canonical: Vec<u8>,
}

/// A line up to its data: owner, TTL and class in either order or absent, and type.
pub(super) struct Head<'a> {
    pub owner: &'a str,
    ttl: u32,
    pub class: Class,
    pub rtype: Rtype,
    data: &'a str,
}

impl<'a> Head<'a> {
    pub fn parse(line: &'a str) -> Result<Self> {
        let split = |text: &'a str| {
            let text = text.trim_start();
            text.split_once(char::is_whitespace).unwrap_or((text, ""))
        };
        let (owner, mut rest) = split(line);
        let (mut ttl, mut class) = (DEFAULT_TTL, Class::IN);
        loop {
            let word;
            (word, rest) = split(rest);
            match word.to_ascii_uppercase().as_str() {
                "" => bail!("the record has no type"),
                known @ ("IN" | "CH" | "HS") => class = known.parse()?,
                _ if let Ok(number) = word.parse() => ttl = number,
                other => {
                    let rtype = other
                        .parse()
                        .map_err(|_| anyhow!("{word:?} is not a record type"))?;
                    return Ok(Self {
                        owner,
                        ttl,
                        class,
                        rtype,
                        data: rest,
                    });
                }
            }
        }
    }
}

impl Record {
    /// Reads one record. Every name counts as absolute.
    pub fn parse(line: &str) -> Result<Self> {
        let Head {
            owner,
            ttl,
            class,
            rtype,
            data,
        } = Head::parse(line)?;
        let data = zonefile::record_data(rtype, data).map_err(anyhow::Error::msg)?;
        let parsed = AllRecordData::<_, ParsedName<_>>::parse_any_rdata(
            rtype,
            &mut Parser::from_ref(&data[..]),
        );
        match parsed {
            Ok(content) => Self::new(owner.parse()?, class, ttl, &content),
            Err(_) => Self::new(
                owner.parse()?,
                class,
                ttl,
                &UnknownRecordData::from_octets(rtype, &data)?,
            ),
        }
    }

    fn new(owner: Name, class: Class, ttl: u32, content: &impl ComposeRecordData) -> Result<Self> {
        let (mut data, mut canonical) = (Vec::new(), Vec::new());
        content.compose_rdata(&mut data)?;
        content.compose_canonical_rdata(&mut canonical)?;
        Ok(Self {
            owner,
            rtype: content.rtype(),
            class,
            ttl,
            data,
            canonical,
        })
    }

    /// The answer, authority and additional sections, without OPT.
    pub fn sections(message: &Message<&[u8]>) -> Result<[Vec<Self>; 3]> {
        let read = |record: ParsedRecord<'_, &[u8]>| {
            let record = record.to_any_record::<AllRecordData<_, ParsedName<_>>>()?;
            Self::new(
                Name::from_parsed(record.owner()),
                record.class(),
                record.ttl().as_secs(),
                record.data(),
            )
        };
        let mut sections = [const { Vec::new() }; 3];
        for (records, section) in sections.iter_mut().zip([
            message.answer()?,
            message.authority()?,
            message.additional()?,
        ]) {
            for record in section {
                records.push(read(record?).context("a record is malformed")?);
            }
            records.retain(|record| record.rtype != Rtype::OPT);
        }
        Ok(sections)
    }

    pub fn append_to(&self, message: &mut Vec<u8>) {
        message.extend_from_slice(self.owner.as_wire());
        message.extend_from_slice(
            [self.rtype.to_int(), self.class.to_int()]
                .map(u16::to_be_bytes)
                .as_flattened(),
        );
        message.extend_from_slice(&self.ttl.to_be_bytes());
        message.extend_from_slice(&(self.data.len() as u16).to_be_bytes());
        message.extend_from_slice(&self.data);
    }
}

/// TTLs and letter case do not count.
impl PartialEq for Record {
    fn eq(&self, other: &Self) -> bool {
        (&self.owner, self.rtype, self.class, &self.canonical)
            == (&other.owner, other.rtype, other.class, &other.canonical)
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} {} {:.48}",
            self.owner,
            self.rtype,
            rdata::to_text(self.rtype, &self.data)
        )
    }
}
