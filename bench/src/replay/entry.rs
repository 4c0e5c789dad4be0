//! One `ENTRY`: a message to send, or a pattern to hold a message against.

use anyhow::{Result, anyhow, bail, ensure};
use domain::base::iana::{Class, Opcode, OptRcode};
use domain::base::{Message, ToName};
use shrike_cache::{Name, Rtype};

use super::records::{Head, Record};

const FLAGS: [(&str, u16); 7] = [
    ("QR", 0x8000),
    ("AA", 0x400),
    ("TC", 0x200),
    ("RD", 0x100),
    ("RA", 0x80),
    ("AD", 0x20),
    ("CD", 0x10),
];
const SECTIONS: [&str; 3] = ["answer", "authority", "additional"];
const TERMS: [&str; 13] = [
    "opcode",
    "qtype",
    "qname",
    "qcase",
    "subdomain",
    "question",
    "flags",
    "rcode",
    "answer",
    "authority",
    "additional",
    "edns",
    "all",
];
const ALL: [&str; 7] = [
    "opcode",
    "question",
    "rcode",
    "flags",
    "answer",
    "authority",
    "additional",
];
const CLIENT_SIZE: u16 = 4096;

#[derive(Clone, Debug)]
pub(super) struct Entry {
    terms: Vec<&'static str>,
    copies_name: bool,
    copies_question: bool,
    pub is_silent: bool,
    /// The run fails unless some query gets this reply.
    pub is_mandatory: bool,
    flags: u16,
    dnssec_ok: bool,
    opcode: Opcode,
    rcode: OptRcode,
    question: Option<Question>,
    sections: [Vec<Record>; 3],
    /// The section that records go to, counted from the question's.
    open_section: Option<usize>,
}

#[derive(Clone, Debug)]
pub(super) struct Question {
    /// The name in wire form, as it was spelt.
    spelling: Vec<u8>,
    name: Name,
    rtype: Rtype,
    class: Class,
}

impl Entry {
    pub fn new() -> Self {
        Self {
            terms: Vec::new(),
            copies_name: false,
            copies_question: false,
            is_silent: false,
            is_mandatory: false,
            flags: 0,
            dnssec_ok: false,
            opcode: Opcode::QUERY,
            rcode: OptRcode::NOERROR,
            question: None,
            sections: [const { Vec::new() }; 3],
            open_section: None,
        }
    }

    /// Takes one line from between `ENTRY_BEGIN` and `ENTRY_END`.
    pub fn read(&mut self, line: &str) -> Result<()> {
        let mut words = line.split_whitespace();
        match (words.next().unwrap_or_default(), self.open_section) {
            ("MATCH", _) => words.try_for_each(|word| self.add_term(word))?,
            ("ADJUST", _) => words.try_for_each(|word| self.add_adjustment(word))?,
            ("REPLY" | "FLAGS", _) => words.try_for_each(|word| self.add_flag(word))?,
            ("MANDATORY", _) => self.is_mandatory = true,
            ("SECTION", _) => {
                let name = words.next().unwrap_or_default().to_ascii_lowercase();
                let index = ["question"]
                    .iter()
                    .chain(&SECTIONS)
                    .position(|known| *known == name);
                self.open_section = Some(index.ok_or_else(|| anyhow!("unknown section {name:?}"))?);
            }
            (word, None) => bail!("unknown keyword {word:?}"),
            (_, Some(0)) => {
                let Head {
                    owner,
                    rtype,
                    class,
                    ..
                } = Head::parse(line)?;
                self.question = Some(Question::new(
                    &owner.parse::<domain::base::Name<Vec<u8>>>()?,
                    rtype,
                    class,
                ));
            }
            (_, Some(section)) => self.sections[section - 1].push(Record::parse(line)?),
        }
        Ok(())
    }

    fn add_term(&mut self, word: &str) -> Result<()> {
        match TERMS
            .into_iter()
            .find(|term| term.eq_ignore_ascii_case(word))
        {
            Some("all") => self.terms.extend(ALL),
            Some(term) => self.terms.push(term),
            None => bail!("unknown MATCH term {word:?}"),
        }
        Ok(())
    }

    fn add_adjustment(&mut self, word: &str) -> Result<()> {
        match word {
            "copy_id" => self.copies_name = true,
            "copy_query" => self.copies_question = true,
            "do_not_answer" => self.is_silent = true,
            _ => bail!("unknown ADJUST term {word:?}"),
        }
        Ok(())
    }

    fn add_flag(&mut self, word: &str) -> Result<()> {
        match FLAGS.iter().find(|(name, _)| *name == word) {
            Some((_, bit)) => self.flags |= bit,
            None if word == "DO" => self.dnssec_ok = true,
            None if let Ok(rcode) = word.parse() => self.rcode = rcode,
            None if let Some(opcode) = Opcode::from_mnemonic(word.as_bytes()) => {
                self.opcode = opcode
            }
            None => bail!("unknown flag or response code {word:?}"),
        }
        Ok(())
    }

    /// Whether every `MATCH` term holds for `message`, and if not, the first that fails.
    pub fn check(&self, message: &Message<&[u8]>) -> Result<()> {
        let (header, got) = (message.header(), Question::of(message));
        let same = |test: fn(&Question, &Question) -> bool| match (&self.question, &got) {
            (Some(wanted), Some(got)) => test(wanted, got),
            (wanted, _) => wanted.is_none(),
        };
        for &term in &self.terms {
            let holds = match term {
                "opcode" => header.opcode() == self.opcode,
                "qtype" => same(|wanted, got| wanted.rtype == got.rtype),
                "qname" => same(|wanted, got| wanted.name == got.name),
                "qcase" => same(|wanted, got| wanted.spelling == got.spelling),
                "subdomain" => same(|wanted, got| got.name.is_within(&wanted.name)),
                "question" => {
                    same(|wanted, got| (&wanted.name, wanted.rtype) == (&got.name, got.rtype))
                }
                "edns" => message.opt().is_some_and(|opt| opt.version() == 0),
                "rcode" => {
                    ensure!(
                        message.opt_rcode() == self.rcode,
                        "got {}, expected {}",
                        message.opt_rcode(),
                        self.rcode
                    );
                    true
                }
                "flags" => {
                    let [got, wanted] = [
                        u16::from_be_bytes([message.as_slice()[2], message.as_slice()[3]]),
                        self.flags,
                    ]
                    .map(flag_names);
                    ensure!(got == wanted, "got flags {got}, expected {wanted}");
                    true
                }
                section => self.check_section(section, message).map(|()| true)?,
            };
            ensure!(holds, "{term} differs");
        }
        Ok(())
    }

    fn check_section(&self, name: &str, message: &Message<&[u8]>) -> Result<()> {
        for ((title, wanted), got) in SECTIONS
            .iter()
            .zip(&self.sections)
            .zip(Record::sections(message)?)
        {
            if *title != name {
                continue;
            }
            if let Some(record) = wanted.iter().find(|record| !got.contains(record)) {
                bail!("the {name} section lacks {record}");
            }
            if let Some(record) = got.iter().find(|record| !wanted.contains(record)) {
                bail!("the {name} section also has {record}");
            }
        }
        Ok(())
    }

    /// The entry as a client's query.
    pub fn query(&self) -> Vec<u8> {
        self.message(0, self.question.as_ref(), Some(self.dnssec_ok))
    }

    /// The entry as a server's reply to `query`.
    pub fn reply(&self, query: &Message<&[u8]>) -> Vec<u8> {
        let question = match (Question::of(query), self.question.clone()) {
            (asked, _) if self.copies_question => asked,
            (Some(asked), Some(own)) if self.copies_name => Some(Question {
                rtype: own.rtype,
                class: own.class,
                ..asked
            }),
            (_, own) => own,
        };
        self.message(
            query.header().id(),
            question.as_ref(),
            query.opt().map(|opt| opt.dnssec_ok()),
        )
    }

    /// `edns` is the DO flag, if there is to be an OPT record.
    fn message(&self, id: u16, question: Option<&Question>, edns: Option<bool>) -> Vec<u8> {
        let flags = self.flags | u16::from(self.opcode.to_int()) << 11 | self.rcode.to_int() & 0x0f;
        let [answers, authorities, additionals] =
            self.sections.each_ref().map(|records| records.len() as u16);
        let header = [
            id,
            flags,
            question.is_some().into(),
            answers,
            authorities,
            additionals + u16::from(edns.is_some()),
        ];
        let mut message = header.map(u16::to_be_bytes).concat();
        if let Some(question) = question {
            message.extend_from_slice(&question.spelling);
            message.extend(
                [question.rtype.to_int(), question.class.to_int()]
                    .map(u16::to_be_bytes)
                    .concat(),
            );
        }
        self.sections
            .iter()
            .flatten()
            .for_each(|record| record.append_to(&mut message));
        if let Some(dnssec_ok) = edns {
            let opt = [
                Rtype::OPT.to_int(),
                CLIENT_SIZE,
                self.rcode.to_int() >> 4 << 8,
                u16::from(dnssec_ok) << 15,
                0,
            ];
            message.push(0);
            message.extend(opt.map(u16::to_be_bytes).concat());
        }
        message
    }
}

impl Question {
    fn new(name: &impl ToName, rtype: Rtype, class: Class) -> Self {
        Self {
            spelling: name.to_vec().into_octets(),
            name: Name::from_parsed(name),
            rtype,
            class,
        }
    }

    fn of(message: &Message<&[u8]>) -> Option<Self> {
        let question = message.first_question()?;
        Some(Self::new(
            question.qname(),
            question.qtype(),
            question.qclass(),
        ))
    }
}

/// The question of `message`, in words.
pub(super) fn question_text(message: &Message<&[u8]>) -> String {
    Question::of(message).map_or("no question".to_owned(), |question| {
        format!("{} {}", question.name, question.rtype)
    })
}

/// The header and records of `message`, in words.
pub(super) fn message_text(message: &Message<&[u8]>) -> String {
    let flags = flag_names(u16::from_be_bytes([
        message.as_slice()[2],
        message.as_slice()[3],
    ]));
    let sections = Record::sections(message).unwrap_or_default();
    let sections = sections.map(|records| {
        records
            .iter()
            .map(Record::to_string)
            .collect::<Vec<_>>()
            .join(", ")
    });
    format!("{} {flags} [{}]", message.opt_rcode(), sections.join("] ["))
}

fn flag_names(flags: u16) -> String {
    FLAGS
        .iter()
        .filter(|(_, bit)| flags & bit != 0)
        .map(|(name, _)| *name)
        .collect::<Vec<_>>()
        .join(" ")
}
