//! Making messages for seeds, and judging those that Shrike makes.

use shrike_cache::{Answer, Name, Rendered, Rtype, rdata};
use shrike_resolver::zonefile::Reader;

/// A message with these flags, and the records of each section as lines of a zone file.
pub fn build(flags: u16, question: Option<(&str, Rtype)>, sections: [&str; 3]) -> Vec<u8> {
    let (mut header, mut body) = (vec![0x1234, flags, question.is_some().into()], Vec::new());
    let start = |body: &mut Vec<u8>, name: &Name, rtype: Rtype| {
        body.extend([name.as_wire(), &rtype.to_int().to_be_bytes(), &[0, 1]].concat())
    };
    question.inspect(|(name, rtype)| start(&mut body, &shrike_cache::samples::name(name), *rtype));
    for section in sections {
        let count = header.push_mut(0);
        for record in Reader::new(section, Name::root()).records() {
            let (data, record) = record
                .and_then(|record| Ok((record.data()?, record)))
                .expect("a seed is well-formed");
            start(&mut body, &record.owner, record.rtype);
            body.extend(
                [
                    &300u32.to_be_bytes()[..],
                    &(data.len() as u16).to_be_bytes(),
                    &data,
                ]
                .concat(),
            );
            *count += 1;
        }
    }
    header
        .into_iter()
        .flat_map(u16::to_be_bytes)
        .chain(body)
        .collect()
}

/// Panics unless another parser finds every record of `message`.
pub fn assert_whole(message: &[u8]) {
    let parsed = domain::base::Message::from_octets(message).expect("a reply has a header");
    assert!(
        parsed.iter().all(|record| record.is_ok()) && parsed.sections().is_ok(),
        "{message:02x?}"
    );
}

/// Does with an answer all that the daemon does.
pub fn exercise(answer: &Answer, name: &Name, now: u32) {
    for record in answer.entries().iter().flat_map(|entry| entry.records()) {
        assert!(!rdata::to_text(record.rtype, record.data).contains(char::is_control));
    }
    for dnssec_ok in [false, true] {
        let rendered = Rendered::new(answer, name, dnssec_ok, now, 30);
        let body = rendered.body();
        let header = [
            0,
            0x8000,
            1,
            body.answers,
            body.authorities,
            body.additionals,
        ]
        .map(u16::to_be_bytes);
        let message = [
            header.as_flattened(),
            name.as_wire(),
            &[0, 1, 0, 1],
            body.records.unwrap_or_default(),
        ]
        .concat();
        if message.len() <= u16::MAX.into() {
            assert_whole(&message);
        }
    }
}
