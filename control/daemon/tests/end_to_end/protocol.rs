//! Queries that are odd or broken (RFC 8906), always for a name that is in the cache.

use domain::base::iana::{Class, Opcode, OptRcode, OptionCode};
use domain::base::{Header, Rtype, Ttl, UnknownRecordData};
use shrike_bench::lab::{Message, Question, Record};

use crate::rig::{Rig, Setup, Tier, edns_query, query};
use crate::world::ADDRESS;

const NOT_AUTHORITATIVE: u16 = 20;

on_every_tier!(
    unknown_flags_and_options_are_ignored_and_not_echoed,
    an_unknown_edns_version_gets_badvers,
    unknown_opcodes_classes_and_transfers_are_declined,
    malformed_queries_get_formerr_or_nothing_and_are_counted,
    without_rd_only_the_cache_answers,
);

fn unknown_flags_and_options_are_ignored_and_not_echoed(tier: Tier) {
    let rig = warm(tier);
    let flagged =
        |set: fn(&mut Header, bool)| edns_query("www.example").with_header(|h| set(h, true));
    let option = (OptionCode::from_int(100), vec![1, 2, 3]);
    let mut edns_flag = edns_query("www.example").to_bytes();
    let flags_at = edns_flag.len() - 3;
    edns_flag[flags_at] = 0x40;
    let queries = [
        flagged(Header::set_z).to_bytes(),
        flagged(Header::set_aa).to_bytes(),
        flagged(Header::set_ra).to_bytes(),
        query("www.example")
            .with_edns(|edns| edns.options.push(option))
            .to_bytes(),
        edns_flag,
    ];
    let client = rig.client();
    for query in queries {
        client.send(&query).unwrap();
        let bytes = client.receive_bytes().unwrap();
        assert_eq!(Message::parse(&bytes).unwrap().data(), [ADDRESS]);
        assert_eq!(bytes[2..4], [0x81, 0x80], "only QR, RD and RA are set");
        assert!(
            bytes.ends_with(&[0, 0, 41, 0x04, 0xd0, 0, 0, 0, 0, 0, 0]),
            "OPT is bare"
        );
    }
}

fn an_unknown_edns_version_gets_badvers(tier: Tier) {
    let rig = warm(tier);
    let query = query("www.example").with_edns(|edns| edns.version = 1);
    for reply in [rig.ask(&query), rig.tcp_client().ask(&query).unwrap()] {
        assert_eq!((reply.rcode(), reply.answer.len()), (OptRcode::BADVERS, 0));
        assert_eq!(reply.questions, query.questions);
        assert_eq!(reply.edns.unwrap().version, 0);
    }
}

fn unknown_opcodes_classes_and_transfers_are_declined(tier: Tier) {
    let rig = warm(tier);
    for opcode in [Opcode::NOTIFY, Opcode::UPDATE, Opcode::from_int(15)] {
        for query in [edns_query("www.example"), Message::default()] {
            let reply = rig.ask(
                &query
                    .clone()
                    .with_header(|header| header.set_opcode(opcode)),
            );
            assert_eq!(
                (reply.rcode(), reply.header.opcode()),
                (OptRcode::NOTIMP, opcode)
            );
            assert_eq!(reply.extended_error().is_some(), query.edns.is_some());
        }
    }
    for (rtype, class) in [
        (Rtype::A, Class::CH),
        (Rtype::AXFR, Class::IN),
        (Rtype::IXFR, Class::IN),
    ] {
        let questions = vec![Question::new("www.example".parse().unwrap(), rtype, class)];
        let reply = rig.ask(&Message {
            questions,
            ..edns_query("www.example")
        });
        assert!(
            [OptRcode::REFUSED, OptRcode::NOTIMP].contains(&reply.rcode()),
            "{reply:?}"
        );
        assert!(reply.answer.is_empty() && reply.extended_error().is_some());
    }
    assert_eq!(rig.upstream.requests().len(), 1);
}

fn malformed_queries_get_formerr_or_nothing_and_are_counted(tier: Tier) {
    let rig = warm(tier);
    let client = rig.client();
    let good = edns_query("www.example").to_bytes();
    let ((), counts) = rig.count(3, || {
        for length in [0, 1, 11] {
            client.send(&good[..length]).unwrap();
        }
    });
    assert_eq!(counts.dropped.get("malformed"), Some(&3), "{counts:?}");

    for query in malformed_queries(&good) {
        let (reply, _) = rig.count(1, || {
            client.send(&query).unwrap();
            client.receive().unwrap()
        });
        assert_eq!(reply.header.id().to_be_bytes(), query[..2]);
        assert_eq!(
            (reply.rcode(), reply.answer.len()),
            (OptRcode::FORMERR, 0),
            "{query:?}"
        );
    }
    assert_eq!(rig.hit(&client, &query("www.example")).data(), [ADDRESS]);
}

/// Ways to break `good`, a query with a bare OPT record, while leaving its header whole.
fn malformed_queries(good: &[u8]) -> Vec<Vec<u8>> {
    let (header, body) = good.split_at(12);
    let (question, opt) = body.split_at(body.len() - 11);
    let counts =
        |questions, additional| [&header[..4], &[0, questions, 0, 0, 0, 0, 0, additional]].concat();
    vec![
        counts(0, 0),
        counts(1, 0),
        [&counts(2, 0), question, question].concat(),
        [&counts(1, 2), question, opt, opt].concat(),
        [&counts(1, 0), &question[..question.len() - 1]].concat(),
        [&counts(1, 0)[..], &[0xc0, 12, 0, 1, 0, 1]].concat(),
        [header, question].concat(),
        [header, question, &opt[..10], &[4]].concat(),
        [header, question, &opt[..10], &[4, 0, 100, 0, 9]].concat(),
    ]
}

fn without_rd_only_the_cache_answers(tier: Tier) {
    let rig = warm(tier);
    let ask = |name| rig.ask(&edns_query(name).with_header(|header| header.set_rd(false)));
    let (cached, uncached) = (ask("www.example"), ask("uncached.example"));
    assert_eq!(cached.data(), [ADDRESS]);
    assert_eq!(uncached.rcode(), OptRcode::REFUSED);
    assert_eq!(uncached.extended_error(), Some(NOT_AUTHORITATIVE));
    assert!(!cached.header.rd() && !uncached.header.rd());
    assert_eq!(rig.fetches("uncached.example"), 0);
}

#[test]
fn any_gets_one_rrset_however_many_are_known() {
    let rig = Setup::new(Tier::Kernel).start_with(|request| {
        let records = [
            "www.example 300 A 192.0.2.1",
            "www.example 300 TXT a",
            "www.example 300 TXT b",
        ];
        vec![request.query.reply(&records).to_bytes()]
    });
    let any = Message::query("www.example", Rtype::ANY);
    assert_eq!(rig.miss(&any).data(), [ADDRESS]);
    assert_eq!(
        rig.ask(&Message::query("www.example", Rtype::TXT))
            .answer
            .len(),
        2
    );
    assert_eq!(rig.ask(&any).data(), [ADDRESS]);
}

#[test]
fn a_type_that_is_unknown_is_forwarded_and_cached() {
    // The data looks like a compressed name, but must be left as it is.
    let data = UnknownRecordData::from_octets(Rtype::from_int(1000), vec![0xc0, 12, 0]).unwrap();
    let query = Message::query("www.example", data.rtype());
    let name = query.questions[0].qname().clone();
    let answer = vec![Record::new(name, Class::IN, Ttl::HOUR, data.into())];
    let expected = answer.clone();
    let rig = Setup::new(Tier::Kernel).start_with(move |request| {
        vec![
            Message {
                answer: answer.clone(),
                ..request.query.reply(&[])
            }
            .to_bytes(),
        ]
    });
    assert_eq!(rig.miss(&query).answer, expected);
    assert_eq!(rig.hit(&rig.client(), &query).answer, expected);
}

fn warm(tier: Tier) -> Rig {
    let rig = Rig::start(tier);
    rig.miss(&query("www.example"));
    rig
}
