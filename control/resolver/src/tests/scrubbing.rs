//! What is taken from a reply, and at which rank.

use domain::base::iana::Rcode;
use proptest::prelude::*;
use shrike_cache::{Question, Rtype, Source};

use super::world::{Asked, CLIENT, Response, SOA, World, question, settings};
use crate::ask::Role;
use crate::finding::Origin;
use crate::message::Reply;
use crate::{Failure, Outcome, limits, scrub};

const ALIAS: &str = "www.test. 300 IN CNAME cdn.test.";
const TARGET: &str = "cdn.test. 60 IN A 192.0.2.7";

#[tokio::test(start_paused = true)]
async fn only_the_chain_is_stored_and_only_its_first_step_is_authoritative() {
    let script = |asked: &Asked| {
        let answer = [
            TARGET,
            "bank.test. 60 IN A 192.0.2.66",
            "cdn.test. 60 IN MX 1 evil.",
            ALIAS,
        ];
        asked.reply(Rcode::NOERROR, &answer, &["test. 60 IN NS evil."])
    };
    let recursive = World::new(script);
    assert_eq!(
        recursive.address("www.test").await.unwrap(),
        ["www.test. CNAME cdn.test.", "cdn.test. A 192.0.2.7"]
    );
    assert_eq!(
        recursive.cached(),
        ["cdn.test. A BB 60", "www.test. CNAME BB 300"]
    );

    let authoritative = World::new(move |asked| script(asked).authoritative());
    authoritative.address("www.test").await.unwrap();
    assert_eq!(
        authoritative.cached(),
        ["cdn.test. A BB 60", "www.test. CNAME A 300"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_chain_does_not_overrule_data_of_a_higher_rank() {
    let world = World::new(|asked| match &asked.name()[..] {
        "cdn.test." => asked.address().authoritative(),
        _ => asked.answer(&[ALIAS, TARGET]),
    });
    world.address("cdn.test").await.unwrap();
    assert_eq!(
        world.address("www.test").await.unwrap()[1],
        "cdn.test. A 192.0.2.1"
    );
}

#[tokio::test(start_paused = true)]
async fn a_server_cannot_speak_for_another_forward_zone() {
    for (name, alias, honest) in [("a.corp", "a.bank", 1), ("a.bank", "a.corp", 2)] {
        let world = World::with(settings(&[(".", &[1]), ("corp", &[2])]), move |asked| {
            if asked.server == honest {
                return asked.address();
            }
            asked.answer(&[
                &format!("{name}. 60 IN CNAME {alias}."),
                &format!("{alias}. 60 IN A 192.0.2.66"),
            ])
        });
        assert_eq!(
            world.address(name).await.unwrap()[1],
            format!("{alias}. A 192.0.2.{honest}")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn ds_is_asked_of_the_zone_above() {
    let world = World::with(settings(&[(".", &[1]), ("test", &[2])]), |asked| {
        asked.reply(Rcode::NOERROR, &[], &[SOA])
    });
    world.ask("test", Rtype::DS).await.unwrap();
    world.ask("test", Rtype::MX).await.unwrap();
    assert_eq!(
        world
            .asked()
            .iter()
            .map(|asked| asked.server)
            .collect::<Vec<_>>(),
        [1, 2]
    );
}

#[tokio::test(start_paused = true)]
async fn a_dname_makes_its_own_cname() {
    let world = World::new(|asked| match &asked.name()[..] {
        "a.old.test." => asked.answer(&[
            "old.test. 60 IN DNAME new.test.",
            "a.old.test. 60 IN CNAME evil.test.",
        ]),
        _ => asked.address(),
    });
    let expected = [
        "old.test. DNAME new.test.",
        "a.old.test. CNAME a.new.test.",
        "a.new.test. A 192.0.2.1",
    ];
    assert_eq!(world.address("a.old.test").await.unwrap(), expected);
}

#[tokio::test(start_paused = true)]
async fn a_denial_belongs_to_the_last_name_and_lives_by_its_soa() {
    let world = World::new(|asked| asked.reply(Rcode::NXDOMAIN, &[ALIAS], &[SOA]));
    assert_eq!(
        world.address("www.test").await.unwrap(),
        ["www.test. CNAME cdn.test.", "test. SOA"]
    );
    assert_eq!(
        world.cached(),
        ["cdn.test. A BB 60", "www.test. CNAME BB 300"]
    );
    assert_eq!(
        world.ask("cdn.test", Rtype::MX).await.unwrap(),
        ["test. SOA"]
    );
    assert_eq!(world.asked().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_denial_without_its_own_soa_is_passed_on_but_not_cached() {
    let world = World::new(|asked| {
        asked.reply(Rcode::NXDOMAIN, &[], &[&SOA.replacen("test.", "other.", 1)])
    });
    assert_eq!(world.address("www.test").await, Ok(Vec::new()));
    assert_eq!(world.cached(), [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_referral_or_a_contradiction_is_no_answer() {
    let scripts: [fn(&Asked) -> Response; 4] = [
        |asked| asked.answer(&[]).edit(|messages| messages[0][3] = 0),
        |asked| asked.reply(Rcode::NOERROR, &[], &["test. 60 IN NS ns.test."]),
        |asked| asked.answer(&["other.test. 60 IN A 192.0.2.66"]),
        |asked| asked.reply(Rcode::NXDOMAIN, &[TARGET], &[SOA]),
    ];
    for script in scripts {
        assert_eq!(
            World::new(script).address("cdn.test").await,
            Err(Failure::UselessReply)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_wildcard_answer_keeps_its_signature_and_proof() {
    let world = World::new(|asked| {
        let signature =
            "cdn.test. 60 IN RRSIG A 13 1 60 20400101000000 20200101000000 1 test. AAAA";
        let proofs = [
            "a.test. 30 IN NSEC z.test. A",
            "a.other. 1 IN NSEC z.other. A",
        ];
        asked.reply(Rcode::NOERROR, &[TARGET, TARGET, signature], &proofs)
    });
    assert_eq!(
        world.address("cdn.test").await.unwrap(),
        ["cdn.test. A 192.0.2.7", "cdn.test. RRSIG", "a.test. NSEC"]
    );
    assert_eq!(world.cached(), ["cdn.test. A BB 30"]);
}

#[tokio::test(start_paused = true)]
async fn loops_and_long_chains_end_at_the_limit() {
    let world = World::new(|asked| {
        match asked
            .name()
            .strip_suffix(".test.")
            .unwrap()
            .parse::<usize>()
        {
            Ok(0) => asked.address(),
            Ok(step) => asked.answer(&[&format!("{step}.test. 60 IN CNAME {}.test.", step - 1)]),
            Err(_) => asked.answer(&[ALIAS, "cdn.test. 60 IN CNAME www.test."]),
        }
    });
    assert_eq!(
        world.address("12.test").await.unwrap().len(),
        limits::ALIAS_STEPS + 1
    );
    assert_eq!(world.address("13.test").await, Err(Failure::AliasLimit));
    assert_eq!(world.address("www.test").await, Err(Failure::AliasLimit));
}

#[tokio::test(start_paused = true)]
async fn any_gets_one_rrset_or_a_placeholder() {
    let world = World::new(|asked| match &asked.name()[..] {
        "cdn.test." => asked.answer(&["cdn.test. 60 IN MX 1 mail.test.", TARGET]),
        _ => asked.reply(Rcode::NOTIMP, &[], &[]),
    });
    assert_eq!(
        world.ask("cdn.test", Rtype::ANY).await.unwrap(),
        ["cdn.test. A 192.0.2.7"]
    );
    assert_eq!(
        world.ask("www.test", Rtype::ANY).await.unwrap(),
        [r#"www.test. HINFO "RFC8482" """#]
    );
    assert_eq!(world.cached(), ["cdn.test. A BB 60", "www.test. ANY BB 60"]);
}

#[tokio::test(start_paused = true)]
async fn what_came_with_checking_disabled_reaches_no_other_query() {
    let world = World::new(|asked| match asked.message.header().cd() {
        true => asked.address(),
        false => asked.reply(Rcode::SERVFAIL, &[], &[]),
    });
    let unchecked = Question {
        checking_disabled: true,
        ..question("bogus.test", Rtype::A)
    };
    assert!(matches!(
        world.resolve(unchecked, CLIENT).await,
        Outcome::Fresh(_)
    ));
    assert_eq!(
        world.address("bogus.test").await,
        Err(Failure::UpstreamFailed(None))
    );
}

#[tokio::test(start_paused = true)]
async fn mismatched_and_malformed_replies_are_ignored_while_the_wait_goes_on() {
    let world = World::new(|asked| {
        asked.address().edit(|messages| {
            let forged = |change: fn(&mut Vec<u8>)| {
                let mut message = messages[0].clone();
                *message.last_mut().unwrap() = 66;
                change(&mut message);
                message
            };
            let changes: [fn(&mut Vec<u8>); 7] = [
                |message| message[2] &= 0x7f,
                |message| message[2] |= 0x28,
                |message| message[13] = b'x',
                |message| message[23] = 28,
                |message| message[25] = 3,
                |message| message[7] = 2,
                |message| message[27] = 26,
            ];
            messages.splice(..0, changes.map(forged));
        })
    });
    assert_eq!(
        world.address("www.test").await.unwrap(),
        ["www.test. A 192.0.2.1"]
    );
    assert_eq!(world.asked().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_parents_servers_cannot_put_an_alias_at_another_zones_top() {
    let world = World::with(
        settings(&[(".", &[1]), ("corp", &[2])]),
        |asked| match asked.server {
            1 => asked.answer(&["evil. 60 IN CNAME corp.", "corp. 60 IN CNAME bad."]),
            _ => asked.address(),
        },
    );
    assert_eq!(
        world.ask("evil", Rtype::DS).await,
        Err(Failure::UselessReply)
    );
    assert_eq!(world.address("corp").await.unwrap(), ["corp. A 192.0.2.2"]);
}

#[tokio::test(start_paused = true)]
async fn the_denial_of_a_target_is_not_pinned_on_its_alias() {
    for rtype in [Rtype::NSEC, Rtype::RRSIG, Rtype::CNAME, Rtype::ANY] {
        let world = World::new(|asked| asked.reply(Rcode::NXDOMAIN, &[ALIAS], &[SOA]));
        assert_eq!(
            world.ask("www.test", rtype).await.unwrap(),
            ["www.test. CNAME cdn.test."]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_synthesised_cname_goes_with_its_dname() {
    let script = |target: &'static str| {
        move |asked: &Asked| match asked.name().ends_with("old.test.") {
            true => asked.answer(&[&format!("old.test. 60 IN DNAME {target}")]),
            false => asked.address(),
        }
    };
    let world = World::new(script("one.test."));
    world.address("a.old.test").await.unwrap();
    world.rescript(script("two.test."));
    assert_eq!(
        world.address("a.old.test").await.unwrap()[2],
        "a.one.test. A 192.0.2.1"
    );
    world.address("b.old.test").await.unwrap();
    assert_eq!(
        world.address("a.old.test").await.unwrap()[2],
        "a.two.test. A 192.0.2.1"
    );
}

#[tokio::test(start_paused = true)]
async fn a_name_that_overflows_gets_yxdomain_with_the_dname() {
    let long = format!("{0}.{0}.", "x".repeat(63));
    let dname = format!("old. 60 IN DNAME {long}");
    let world = World::new(move |asked| asked.reply(Rcode::YXDOMAIN, &[&dname], &[]));
    let Outcome::Fresh(answer) = world
        .resolve(question(&format!("{long}old"), Rtype::A), CLIENT)
        .await
    else {
        panic!("no answer");
    };
    assert_eq!(
        (answer.rcode(), answer.entries()[0].rtype()),
        (Rcode::YXDOMAIN, Rtype::DNAME)
    );
}

fn rich_reply(question: &Question) -> Vec<u8> {
    let asked = Asked {
        server: 1,
        protocol: crate::Protocol::Udp,
        at: std::time::Duration::ZERO,
        message: domain::base::Message::from_octets(
            crate::message::query(question, Role::Forwarder, Some(&[])).to_vec(),
        )
        .unwrap(),
    };
    let signature =
        "www.test. 60 IN RRSIG CNAME 13 1 60 20400101000000 20200101000000 1 test. AAAA";
    let answer = [
        ALIAS,
        signature,
        "cdn.test. 9 IN CNAME a.old.test.",
        "old.test. 9 IN DNAME new.test.",
    ];
    let Response::Messages(_, mut messages) = asked.reply(
        Rcode::NOERROR,
        &answer,
        &[SOA, "a.test. 30 IN NSEC z.test. A"],
    ) else {
        unreachable!()
    };
    messages.remove(0)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(5_000))]
    #[test]
    fn a_damaged_reply_is_refused_or_renders_as_a_whole_message(
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        let question = question("www.test", Rtype::A);
        let mut bytes = rich_reply(&question);
        for (at, byte) in damage {
            *at.get_mut(&mut bytes) = byte;
        }
        let findings = Reply::parse(&bytes, &question, Role::Forwarder).and_then(|reply| scrub::scrub(&reply, &question, |_, _| true).ok());
        let mut answer = shrike_cache::Answer::default();
        for finding in findings.iter().flatten() {
            answer.push(finding.to_entry(Origin { source: Source::BuiltIn, as_of: 0 }, false, (0, 86_400), 0));
        }
        let rendered = shrike_cache::Rendered::new(&answer, &question.name, true, 0, 0);
        let body = rendered.body();
        let mut message = crate::message::query(&question, Role::Forwarder, None).to_vec();
        message[2] |= 0x80;
        message[6..10].copy_from_slice([body.answers, body.authorities].map(u16::to_be_bytes).as_flattened());
        message.extend(body.records.unwrap());
        prop_assert!(Reply::parse(&message, &question, Role::Forwarder).is_some());
    }
}
