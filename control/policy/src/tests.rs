//! Each form of list, and what the lists together make of an answer.

use std::sync::Arc;

use proptest::prelude::*;
use shrike_cache::samples::{Sample, name};
use shrike_cache::{Answer, Question, Rendered, Rtype, Ruled, rdata};

use crate::*;

fn policy(lists: &[(Role, &str)]) -> Policy {
    let list = |&(role, text): &(Role, &str)| {
        let rules = if role == Role::Local {
            Rules::read_records(text.lines())
        } else {
            Rules::read(text, false)
        };
        assert_eq!(rules.complaint(), None);
        List {
            name: String::new(),
            role,
            groups: Vec::new(),
            rules: Arc::new(rules),
        }
    };
    Policy {
        lists: lists.iter().map(list).collect(),
        ttl: 60,
        private_names: None,
    }
}

/// `to.X` or `to-X` is an alias for X, and `N.host.test` has the address 10.0.0.N. All else has 192.0.2.1.
fn resolve(question: &Question) -> Answer {
    let (mut answer, text) = (Answer::default(), question.name.to_string());
    let mut owner = &text[..];
    while let Some(target) = owner
        .strip_prefix("to.")
        .or_else(|| owner.strip_prefix("to-"))
    {
        answer.push(Sample::alias(owner, target).build());
        owner = target;
    }
    let address = owner
        .strip_suffix(".host.test.")
        .map_or([192, 0, 2, 1], |host| [10, 0, 0, host.parse().unwrap()]);
    answer.push(Sample::data(owner, Rtype::A, [address.to_vec()]).build());
    answer
}

/// What becomes of a question, in a few words. It also holds `passes` to the same verdict.
fn ask(policy: &Policy, text: &str, rtype: Rtype) -> String {
    let question = Question {
        name: name(text),
        rtype,
        checking_disabled: false,
    };
    let mut inquiry = Inquiry::begin(Arc::new(policy.clone()), 0, question.clone(), 0);
    while inquiry.state == State::Open {
        inquiry.take(&resolve(&inquiry.question), 0);
    }
    let untouched = Rendered::new(&resolve(&question), &question.name, false, 0, 0);
    assert_eq!(
        policy.passes(0, &question, &untouched.body()),
        inquiry.ruled == Ruled::No && inquiry.state == State::Answered,
        "{text}"
    );
    let Some(last) = inquiry
        .answer
        .entries()
        .last()
        .filter(|_| inquiry.state == State::Answered)
    else {
        return format!("{:?}", inquiry.state);
    };
    let data = last
        .rdata()
        .next()
        .map_or(format!("{:?}", last.kind()), |data| {
            rdata::to_text(last.rtype(), data)
        });
    format!(
        "{:?} {data}{}",
        inquiry.ruled,
        if inquiry.is_tcp_only { " by TCP" } else { "" }
    )
}

#[track_caller]
fn expect(policy: &Policy, cases: &[(&str, &str)]) {
    for (text, expected) in cases {
        assert_eq!(ask(policy, text, Rtype::A), *expected, "{text}");
    }
}

const TRUE: &str = "No 192.0.2.1";
const GONE: &str = "Blocked NxDomain";

#[test]
fn hosts_plain_and_adblock_lines_cover_what_each_says() {
    let list = "[Adblock Plus 2.0]\n! note\n127.0.0.1 localhost\nfe80::1%lo0 localhost\n0.0.0.0\tA.test b.test#note\nc.test. # note\n*.d.test\n||E.test^$important\n@@||ok.e.test^|\n|f.test^\n.g.test";
    let policy = policy(&[(Role::Block, list), (Role::Block, "ok.e.test")]);
    for blocked in [
        "a.TEST",
        "b.test",
        "c.test",
        "x.y.d.test",
        "e.test",
        "x.e.test",
        "f.test",
        "g.test",
        "x.g.test",
        "to.to.a.test",
    ] {
        expect(&policy, &[(blocked, GONE)]);
    }
    for open in [
        "localhost",
        "x.a.test",
        "d.test",
        "ok.e.test",
        "x.ok.e.test",
        "x.f.test",
        "ee.test",
        "test",
    ] {
        expect(&policy, &[(open, TRUE)]);
    }
    assert!(
        Rules::read("a.test", true)
            .of_name(&name("x.a.test"))
            .is_some()
    );
}

#[test]
fn what_is_no_rule_for_a_domain_is_counted_and_named() {
    let rules = Rules::read(
        "ok.test\nexample.com##.ad\n||a.test^$third-party\n||a.test/ads\n/ads.*/\nbücher.test\n192.0.2.1\nword\n<html>\x1b[2J\na..test\ntwo.test words",
        false,
    );
    assert_eq!(
        (rules.count, rules.unusable, rules.examples.len()),
        (1, 10, 5)
    );
    assert!(rules.complaint().unwrap().starts_with(
        "10 lines cannot be used: line 2: no domain name in \"example.com##.ad\"; line 3"
    ));
    let zone = Rules::read(
        "@ SOA a b 1 1 1 1 1\nns.rpz-nsdname CNAME .\n24.1.2.0.192.rpz-ip CNAME .\na CNAME rpz-new.\nb A 1\nc CNAME .",
        false,
    );
    assert_eq!((zone.count, zone.unusable), (1, 4));
}

#[test]
fn a_policy_zone_has_each_trigger_and_action() {
    let zone = "; note\n$TTL 5\n$ORIGIN rpz.example.\n@ SOA a b (1 1 1\n1 1)\n NS localhost.\nnx.test CNAME .\n*.nx.test CNAME *.\nok.nx.test CNAME RPZ-PASSTHRU.\nold.nx.test CNAME old.nx.test.\n\
        drop.test CNAME rpz-drop.\ntcp.test CNAME rpz-tcp-only.\ndata.test A 198.51.100.1\ngarden.test CNAME nx.test.\n7 CNAME *.host.test.\n\
        30.0.0.0.10.rpz-ip CNAME .\n32.2.0.0.10.rpz-ip CNAME rpz-passthru.\n48.zz.db8.2001.rpz-ip CNAME .\n128.1.zz.rpz-ip CNAME .";
    let policy = policy(&[(Role::Block, zone), (Role::Block, "ok.nx.test")]);
    expect(
        &policy,
        &[
            ("nx.test", GONE),
            ("a.nx.test", "Blocked NoData"),
            ("ok.nx.test", TRUE),
            ("old.nx.test", TRUE),
            ("to.drop.test", "Dropped"),
            ("tcp.test", "Local 192.0.2.1 by TCP"),
            ("to.data.test", "Blocked 198.51.100.1"),
            ("garden.test", "Blocked 192.0.2.1"),
            ("7", "Blocked 10.0.0.7"),
            ("to.1.host.test", GONE),
            ("2.host.test", "No 10.0.0.2"),
            ("4.host.test", "No 10.0.0.4"),
        ],
    );
    assert_eq!(ask(&policy, "data.test", Rtype::MX), "Blocked NoData");
    assert!(
        policy.lists[0]
            .rules
            .of_address("2001:db8::9".parse().unwrap())
            .is_some()
    );
}

#[test]
fn local_records_go_before_allow_lists_and_those_before_block_lists() {
    let local = "192.168.1.2 nas.test other.test\nwww.test 5 CNAME nas.test\nout.test CNAME to.ads.test\n*.dev.test A 192.168.1.3\nloop.test CNAME to.loop.test";
    let mut policy = policy(&[
        (Role::Local, local),
        (Role::Allow, "nas.test\nto.bad.test"),
        (Role::Sink, "||nas.test^\nads.test\nbad.test"),
    ]);
    expect(
        &policy,
        &[
            ("www.test", "Local 192.168.1.2"),
            ("to.other.test", "Local 192.168.1.2"),
            ("a.dev.test", "Local 192.168.1.3"),
            ("out.test", "Blocked 0.0.0.0"),
            ("to.bad.test", TRUE),
            ("loop.test", "Looping"),
        ],
    );
    assert_eq!(
        [
            ask(&policy, "2.1.168.192.in-addr.arpa", Rtype::PTR),
            ask(&policy, "nas.test", Rtype::AAAA),
            ask(&policy, "ads.test", Rtype::AAAA)
        ],
        ["Local nas.test.", "Local NoData", "Blocked ::"]
    );
    policy.lists[2].groups = vec![1];
    expect(&policy, &[("ads.test", TRUE)]);
}

#[test]
fn private_addresses_are_only_for_private_names_and_no_alias_gets_around_that() {
    let policy = Policy {
        private_names: Some(vec![name("1.host.test")]),
        ..policy(&[(Role::Local, "nas.test CNAME 2.host.test")])
    };
    expect(
        &policy,
        &[
            ("1.host.test", "No 10.0.0.1"),
            ("2.host.test", "Blocked NoData"),
            ("to-1.host.test", "Blocked NoData"),
            ("nas.test", "Local 10.0.0.2"),
            ("www.test", TRUE),
        ],
    );
    assert!(
        policy
            .of_addresses(
                0,
                &[(Rtype::HTTPS, b"\0\x01\0\0\x04\0\x04\x7f\0\0\x01")],
                false,
                true
            )
            .is_some()
    );
}

#[test]
#[ignore = "reads ../shared"]
fn the_adaway_list_loads_whole() {
    let text = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../../shared/data/adaway-hosts.txt"
    ))
    .unwrap();
    let (rules, names) = (
        Rules::read(&text, false),
        text.lines()
            .filter_map(|line| line.strip_prefix("127.0.0.1 "))
            .map(str::trim)
            .filter(|name| *name != "localhost"),
    );
    assert_eq!((rules.unusable, rules.count), (0, names.clone().count()));
    assert!(
        rules.count > 1000
            && names
                .into_iter()
                .all(|text| rules.of_name(&name(text)).is_some())
    );
}

proptest! {
    #[test]
    fn no_line_is_lost_without_a_word(line in "[a-z|@*^$.é/ -]{1,20}") {
        let rules = Rules::read(&format!("a.test\n{line}"), false);
        prop_assert_eq!(rules.count + rules.unusable, 2 - usize::from(lines::is_comment(line.trim())));
    }
}

#[test]
fn only_the_name_asked_lifts_the_guard_and_local_records_outrank_an_allowed_alias() {
    let lists = [
        (Role::Local, "10.0.0.5 nas.test\n192.0.2.5 app.test"),
        (Role::Allow, "2.host.test\nto.app.test"),
        (
            Role::Block,
            "@@||3.host.test^\n0.0.0.0 ads.test ; seen on news.test",
        ),
    ];
    let guarded = Policy {
        private_names: Some(Vec::new()),
        ..policy(&lists)
    };
    let gives = |text, address| ask(&guarded, text, Rtype::A).contains(address);
    assert!(gives("nas.test", "10.0.0.5") && gives("2.host.test", "10.0.0.2"));
    for text in ["to.nas.test", "to.2.host.test", "3.host.test"] {
        assert!(!gives(text, "10.0.0."), "{text}");
    }
    assert!(gives("to.app.test", "192.0.2.5") && gives("news.test", "192.0.2.1"));
}
