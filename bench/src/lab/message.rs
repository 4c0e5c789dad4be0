//! DNS messages as plain data that tests can build, bend and compare.
//!
//! The wire format is the `domain` crate's work, so that Shrike's own parser and renderer are
//! checked against someone else's.

use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use domain::base::iana::{Class, OptRcode, OptionCode, Rtype};
use domain::base::name::FlattenInto;
use domain::base::opt::UnknownOptData;
use domain::base::scan::IterScanner;
use domain::base::{Header, MessageBuilder, ParsedName, RecordSection, StaticCompressor, Ttl};
use domain::rdata::ZoneRecordData;

/// A domain name that keeps its letter case, though comparisons ignore it.
pub type Name = domain::base::Name<Vec<u8>>;
/// A resource record. Comparisons ignore the TTL.
pub type Record = domain::base::Record<Name, ZoneRecordData<Vec<u8>, Name>>;
/// An entry of the question section.
pub type Question = domain::base::Question<Name>;

/// A query or a reply.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Message {
    /// ID, opcode, flags and the low bits of the response code.
    pub header: Header,
    /// The question section.
    pub questions: Vec<Question>,
    /// The answer section.
    pub answer: Vec<Record>,
    /// The authority section.
    pub authority: Vec<Record>,
    /// The additional section, without OPT.
    pub additional: Vec<Record>,
    /// The OPT record.
    pub edns: Option<Edns>,
}

/// The contents of an OPT record.
#[derive(Clone, Debug, PartialEq)]
pub struct Edns {
    /// The advertised UDP payload size.
    pub size: u16,
    /// The high bits of the response code.
    pub extended_rcode: u8,
    /// The EDNS version.
    pub version: u8,
    /// The DO flag.
    pub dnssec_ok: bool,
    /// The code and data of each option.
    pub options: Vec<(OptionCode, Vec<u8>)>,
}

impl Default for Edns {
    fn default() -> Self {
        Self {
            size: 1232,
            extended_rcode: 0,
            version: 0,
            dnssec_ok: false,
            options: Vec::new(),
        }
    }
}

/// Reads a record such as `www.lab.test 60 A 192.0.2.1`. Panics on a mistake in the text.
pub fn record(text: &str) -> Record {
    let scan = || -> Result<Record> {
        let mut words = text.split_whitespace();
        let mut next = || words.next().context("a field is missing");
        let (owner, ttl) = (Name::from_str(next()?)?, Ttl::from_secs(next()?.parse()?));
        let data = ZoneRecordData::scan(next()?.parse()?, &mut IterScanner::new(words))?;
        Ok(Record::new(owner, Class::IN, ttl, data))
    };
    scan().unwrap_or_else(|error| panic!("`{text}` is not NAME TTL TYPE DATA: {error}"))
}

impl Message {
    /// A query with a random ID, RD and no EDNS. Panics if `name` is no domain name.
    pub fn query(name: &str, rtype: Rtype) -> Self {
        let name = Name::from_str(name).unwrap_or_else(|error| panic!("`{name}`: {error}"));
        let mut query = Self {
            questions: vec![Question::new_in(name, rtype)],
            ..Self::default()
        };
        query.header.set_id(rand::random());
        query.header.set_rd(true);
        query
    }

    /// Changes the header.
    pub fn with_header(mut self, change: impl FnOnce(&mut Header)) -> Self {
        change(&mut self.header);
        self
    }

    /// Adds a default OPT record if there is none, and changes it.
    pub fn with_edns(mut self, change: impl FnOnce(&mut Edns)) -> Self {
        change(self.edns.get_or_insert_default());
        self
    }

    /// A recursive server's reply to this query, with `answer` in the form of [`record`].
    pub fn reply(&self, answer: &[&str]) -> Self {
        let mut reply = Self {
            header: self.header,
            questions: self.questions.clone(),
            answer: answer.iter().copied().map(record).collect(),
            edns: self.edns.as_ref().map(|asked| Edns {
                dnssec_ok: asked.dnssec_ok,
                ..Edns::default()
            }),
            ..Self::default()
        };
        reply.header.set_qr(true);
        reply.header.set_ra(true);
        reply.header.set_ad(false);
        reply
    }

    /// The first question's name as it is spelled, without the final dot.
    pub fn name(&self) -> String {
        self.questions
            .first()
            .map(|question| question.qname().to_string())
            .unwrap_or_default()
    }

    /// The full response code.
    pub fn rcode(&self) -> OptRcode {
        let high = self.edns.as_ref().map_or(0, |edns| edns.extended_rcode);
        OptRcode::from_parts(self.header.rcode(), high)
    }

    /// The code of the first Extended DNS Error (RFC 8914).
    pub fn extended_error(&self) -> Option<u16> {
        let options = &self.edns.as_ref()?.options;
        let (_, data) = options
            .iter()
            .find(|(code, _)| *code == OptionCode::EXTENDED_ERROR)?;
        data.first_chunk().copied().map(u16::from_be_bytes)
    }

    /// The data of each record in the answer section, as text.
    pub fn data(&self) -> Vec<String> {
        self.answer
            .iter()
            .map(|record| record.data().to_string())
            .collect()
    }

    /// The wire form, with compressed names. Panics if it would exceed 65,535 bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.compose().expect("the message fits the wire format")
    }

    /// Reads the wire form. Bytes after the last record are an error.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let wire = domain::base::Message::from_octets(bytes)?;
        let questions = wire.question().map(|question| {
            let question = question?;
            let name = question.qname().flatten_into();
            Ok(Question::new(name, question.qtype(), question.qclass()))
        });
        let mut rest = wire.additional()?;
        rest.by_ref().for_each(drop);
        ensure!(rest.pos() == bytes.len(), "bytes follow the last record");
        Ok(Self {
            header: wire.header(),
            questions: questions.collect::<Result<_>>()?,
            answer: parse_section(wire.answer()?)?,
            authority: parse_section(wire.authority()?)?,
            additional: parse_section(wire.additional()?)?,
            edns: parse_edns(&wire)?,
        })
    }

    fn compose(&self) -> Result<Vec<u8>> {
        let mut builder = MessageBuilder::from_target(StaticCompressor::new(Vec::new()))?;
        *builder.header_mut() = self.header;
        let mut section = builder.question();
        self.questions
            .iter()
            .try_for_each(|question| section.push(question))?;
        let mut section = section.answer();
        self.answer
            .iter()
            .try_for_each(|record| section.push(record))?;
        let mut section = section.authority();
        self.authority
            .iter()
            .try_for_each(|record| section.push(record))?;
        let mut section = section.additional();
        self.additional
            .iter()
            .try_for_each(|record| section.push(record))?;
        if let Some(edns) = &self.edns {
            section.opt(|opt| {
                opt.set_udp_payload_size(edns.size);
                opt.set_rcode(self.rcode());
                opt.set_version(edns.version);
                opt.set_dnssec_ok(edns.dnssec_ok);
                edns.options.iter().try_for_each(|(code, data)| {
                    opt.push(&UnknownOptData::new(*code, data).expect("the option fits"))
                })
            })?;
        }
        Ok(section.finish().into_target())
    }
}

fn parse_section(section: RecordSection<'_, &[u8]>) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    for record in section {
        let record = record?;
        if record.rtype() != Rtype::OPT {
            let record = record.into_record::<ZoneRecordData<_, ParsedName<_>>>()?;
            records.push(record.context("unreadable record")?.flatten_into());
        }
    }
    Ok(records)
}

fn parse_edns(wire: &domain::base::Message<&[u8]>) -> Result<Option<Edns>> {
    let Some(opt) = wire.opt() else {
        return Ok(None);
    };
    let options = opt.opt().iter::<UnknownOptData<_>>().map(|option| {
        let option = option?;
        Ok((option.code(), option.as_slice().to_vec()))
    });
    Ok(Some(Edns {
        size: opt.udp_payload_size(),
        extended_rcode: opt.rcode(wire.header()).ext(),
        version: opt.version(),
        dnssec_ok: opt.dnssec_ok(),
        options: options.collect::<Result<_>>()?,
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_survives_the_wire_with_its_spelling() {
        let query =
            Message::query("WwW.lab.test", Rtype::A).with_edns(|edns| edns.dnssec_ok = true);
        let reply = query
            .reply(&[
                "www.lab.test 60 CNAME a.lab.test",
                "a.lab.test 60 A 192.0.2.1",
            ])
            .with_edns(|edns| edns.options.push((OptionCode::EXTENDED_ERROR, vec![0, 3])));
        let parsed = Message::parse(&reply.to_bytes()).unwrap();
        assert_eq!(parsed, reply);
        assert_eq!(parsed.name(), "WwW.lab.test");
        assert_eq!(parsed.data(), ["a.lab.test.", "192.0.2.1"]);
        assert_eq!(parsed.extended_error(), Some(3));
    }

    #[test]
    fn trailing_bytes_are_refused() {
        let mut bytes = Message::query("lab.test", Rtype::A).to_bytes();
        bytes.push(0);
        assert!(Message::parse(&bytes).is_err());
    }
}
