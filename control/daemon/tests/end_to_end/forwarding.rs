//! What goes upstream, and what is believed of the replies.

use std::collections::HashSet;
use std::net::UdpSocket;
use std::thread::sleep;
use std::time::Duration;

use domain::base::Rtype;
use domain::base::iana::{OptRcode, OptionCode, Rcode};
use shrike_bench::lab::{Message, Protocol, Request, Upstream, record, wait_until};

use crate::rig::{OTHER_UPSTREAM, PATIENCE, Rig, Setup, Tier, UPSTREAM, edns_query, query};
use crate::world::{self, ADDRESS, Switch};

const FORGED: &str = "192.0.2.66";
const NO_REACHABLE_AUTHORITY: u16 = 22;
const CACHED_ERROR: u16 = 13;

on_every_tier!(equal_queries_share_one_upstream_query);

fn equal_queries_share_one_upstream_query(tier: Tier) {
    let release = Switch::default();
    let rig = Setup::new(tier).start_with(release.releases());
    let clients: Vec<_> = (0..10).flat_map(|_| rig.clients()).collect();
    let variants = [
        query("slow.example"),
        edns_query("SLOW.example"),
        query("sLoW.eXample"),
    ];
    for (client, query) in clients.iter().zip(variants.iter().cycle()) {
        client.send(&query.to_bytes()).unwrap();
    }
    // A later query's reply shows that the daemon is not stuck behind the slow one.
    for client in rig.clients() {
        assert_eq!(client.ask(&query("www.example")).unwrap().data(), [ADDRESS]);
    }
    release.set(true);
    for (client, query) in clients.iter().zip(variants.iter().cycle()) {
        let reply = client.receive().unwrap();
        assert_eq!(
            (reply.header.id(), reply.name()),
            (query.header.id(), query.name())
        );
        assert_eq!(reply.edns.is_some(), query.edns.is_some());
        assert_eq!(reply.data(), [ADDRESS]);
    }
    // On a busy machine the one query may have been retransmitted.
    assert!(
        rig.fetches("slow.example") <= 3,
        "{:?}",
        rig.upstream.requests()
    );
}

#[test]
fn each_upstream_query_has_a_fresh_id_and_a_port_from_the_whole_range() {
    let rig = Rig::start(Tier::Kernel);
    let client = rig.client();
    for index in 0..300 {
        let query = query(&format!("host{index}.example")).with_header(|header| header.set_id(7));
        client.ask(&query).unwrap();
    }
    let requests = rig.upstream.requests();
    assert_scattered(
        &requests
            .iter()
            .map(|r| r.query.header.id())
            .collect::<Vec<_>>(),
    );
    assert_scattered(&requests.iter().map(|r| r.source.port()).collect::<Vec<_>>());
}

/// Chance fails 300 random numbers here less than once in a million runs.
#[track_caller]
fn assert_scattered(numbers: &[u16]) {
    let steps: HashSet<_> = numbers
        .windows(2)
        .map(|pair| pair[1].wrapping_sub(pair[0]))
        .collect();
    let eighths: HashSet<_> = numbers.iter().map(|number| number / 8192).collect();
    assert!(
        numbers.iter().collect::<HashSet<_>>().len() > 280,
        "{numbers:?}"
    );
    assert!(steps.len() > 280 && eighths.len() == 8, "{numbers:?}");
}

#[test]
fn upstream_queries_carry_do_and_the_clients_cd_but_none_of_its_options() {
    let rig = Rig::start(Tier::Kernel);
    let subnet = (OptionCode::CLIENT_SUBNET, vec![0, 1, 24, 0, 10, 53, 0]);
    rig.miss(&query("www.example").with_edns(|edns| edns.options.push(subnet)));
    rig.miss(&query("unchecked.example").with_header(|header| header.set_cd(true)));
    // What was fetched unchecked must not reach a client that wants it checked.
    rig.miss(&query("unchecked.example"));

    let requests = rig.upstream.requests();
    let cd: Vec<_> = requests
        .iter()
        .map(|request| request.query.header.cd())
        .collect();
    assert_eq!(cd, [false, true, false]);
    for Request { query, .. } in requests {
        let edns = query.edns.unwrap();
        assert!(query.header.rd() && edns.dnssec_ok && edns.options.is_empty());
    }
}

#[test]
fn the_longest_forward_zone_wins_and_other_names_go_to_the_root() {
    let rig = Setup::new(Tier::Kernel)
        .with(&format!(
            "forward = [{{ zone = 'example', servers = ['{UPSTREAM}'] }},
                        {{ zone = 'Corp.example.', servers = ['{OTHER_UPSTREAM}'] }}]"
        ))
        .start();
    let inner = other_upstream(&rig, world::serve);
    for name in [
        "www.example",
        "notcorp.example",
        "corp.example",
        "www.CORP.example",
    ] {
        assert_eq!(rig.miss(&query(name)).data(), [ADDRESS]);
    }
    let outside = rig.miss(&edns_query("www.example.org"));
    // The lab has no route to the root's servers.
    assert_eq!(
        (outside.rcode(), outside.extended_error()),
        (OptRcode::SERVFAIL, Some(22))
    );
    assert_eq!(names(&rig.upstream), ["www.example", "notcorp.example"]);
    assert_eq!(names(&inner), ["corp.example", "www.corp.example"]);
}

#[test]
fn a_truncated_upstream_reply_is_fetched_again_by_tcp() {
    let rig = Rig::start(Tier::Kernel);
    let reply = rig
        .tcp_client()
        .ask(&Message::query("size-20000.example", Rtype::TXT))
        .unwrap();
    assert_eq!(reply.answer.len(), 200);
    let protocols: Vec<_> = rig.upstream.requests().iter().map(|r| r.protocol).collect();
    assert_eq!(protocols, [Protocol::Udp, Protocol::Tcp]);
}

#[test]
fn malformed_and_mismatched_replies_are_ignored_while_the_wait_goes_on() {
    let rig = Setup::new(Tier::Kernel).start_with(|request| {
        let lie = forgery(&request.query);
        let (id, bytes) = (lie.header.id(), lie.to_bytes());
        let about = |other: Message| Message {
            questions: other.questions,
            ..lie.clone()
        };
        vec![
            Vec::new(),
            bytes[..7].to_vec(),
            bytes[..bytes.len() - 13].to_vec(),
            lie.clone()
                .with_header(|header| header.set_id(id ^ 1))
                .to_bytes(),
            lie.clone()
                .with_header(|header| header.set_qr(false))
                .to_bytes(),
            about(query("other.example")).to_bytes(),
            about(Message::query("www.example", Rtype::MX)).to_bytes(),
            about(Message::default()).to_bytes(),
            world::reply(&request.query).to_bytes(),
        ]
    });
    assert_eq!(rig.miss(&query("www.example")).data(), [ADDRESS]);
    assert_eq!(rig.fetches("www.example"), 1);
}

#[test]
fn a_reply_from_another_port_is_ignored() {
    let setup = Setup::new(Tier::Kernel);
    let stranger = setup
        .lab
        .server
        .namespace
        .run(|| UdpSocket::bind(OTHER_UPSTREAM))
        .unwrap();
    let rig = setup.start_with(move |request| {
        stranger
            .send_to(&forgery(&request.query).to_bytes(), request.source)
            .unwrap();
        world::serve(request)
    });
    assert_eq!(rig.miss(&query("www.example")).data(), [ADDRESS]);
}

#[test]
fn records_that_were_not_asked_for_are_neither_passed_on_nor_cached() {
    let rig = Setup::new(Tier::Kernel).start_with(|request| {
        let mut reply = world::reply(&request.query);
        if request.query.name() == "www.example" {
            reply
                .answer
                .push(record(&format!("bank.example 300 A {FORGED}")));
            reply
                .authority
                .push(record("bank.example 300 NS www.example"));
            reply
                .additional
                .push(record(&format!("bank.example 300 A {FORGED}")));
        }
        vec![reply.to_bytes()]
    });
    let reply = rig.miss(&query("www.example"));
    assert_eq!(reply.data(), [ADDRESS]);
    assert_eq!((reply.authority, reply.additional), (vec![], vec![]));
    assert_eq!(rig.miss(&query("bank.example")).data(), [ADDRESS]);
}

#[test]
fn an_upstreams_aa_and_ad_flags_are_not_passed_on() {
    let rig = Setup::new(Tier::Kernel).start_with(|request| {
        let mut reply = world::reply(&request.query);
        reply.header.set_aa(true);
        reply.header.set_ad(true);
        vec![reply.to_bytes()]
    });
    let query = query("www.example").with_header(|header| header.set_ad(true));
    for reply in [rig.miss(&query), rig.hit(&rig.client(), &query)] {
        assert!(!reply.header.aa() && !reply.header.ad(), "{reply:?}");
    }
}

#[test]
fn the_faster_server_gets_most_queries() {
    let rig = with_two_servers().start_with(|request| {
        sleep(Duration::from_millis(200));
        world::serve(request)
    });
    let fast = other_upstream(&rig, world::serve);
    let client = rig.client();
    for index in 0..60 {
        assert_eq!(
            client
                .ask(&query(&format!("host{index}.example")))
                .unwrap()
                .data(),
            [ADDRESS]
        );
    }
    assert!(fast.requests().len() > 45, "{}", fast.requests().len());
}

#[test]
fn a_server_that_fails_a_query_is_passed_over() {
    for rcode in [Rcode::SERVFAIL, Rcode::REFUSED] {
        let rig = with_two_servers()
            .start_with(move |request| vec![world::failure(&request.query, rcode).to_bytes()]);
        let _sound = other_upstream(&rig, world::serve);
        for index in 0..10 {
            assert_eq!(
                rig.miss(&query(&format!("host{index}.example"))).data(),
                [ADDRESS]
            );
        }
    }
}

#[test]
fn queries_move_to_the_living_server_and_back_when_the_dead_one_recovers() {
    let dead = Switch::default();
    let rig = with_two_servers().start_with(dead.silences());
    let backup = other_upstream(&rig, |request| {
        sleep(Duration::from_millis(100));
        world::serve(request)
    });
    let (client, mut names) = (
        rig.client(),
        (0..).map(|index| format!("host{index}.example")),
    );
    let mut needs_backup = || {
        let name = names.next().unwrap();
        assert_eq!(client.ask(&query(&name)).unwrap().data(), [ADDRESS]);
        !backup.requests_for(&name).is_empty()
    };
    assert!(wait_until(PATIENCE, || (0..5).all(|_| !needs_backup())));

    dead.set(true);
    let wasted = rig.upstream.requests().len();
    assert!((0..10).all(|_| needs_backup()));
    assert!(
        rig.upstream.requests().len() - wasted < 8,
        "the dead server is still preferred"
    );

    dead.set(false);
    assert!(wait_until(PATIENCE, || (0..5).all(|_| !needs_backup())));
}

#[test]
fn silence_is_a_failure_that_is_cached_and_then_forgotten() {
    let dead = Switch::default();
    dead.set(true);
    let rig = Setup::new(Tier::Kernel).start_with(dead.silences());
    let (client, query) = (rig.client(), edns_query("www.example"));
    let outcome = |reply: Message| (reply.rcode(), reply.extended_error());

    let first = client.ask(&query).unwrap();
    let fetches = rig.fetches("www.example");
    let second = client.ask(&query).unwrap();
    assert_eq!(
        outcome(first),
        (OptRcode::SERVFAIL, Some(NO_REACHABLE_AUTHORITY))
    );
    assert_eq!(outcome(second), (OptRcode::SERVFAIL, Some(CACHED_ERROR)));
    assert_eq!(rig.fetches("www.example"), fetches);
    // RFC 9520, section 3.1.
    assert!(fetches <= 3, "one server was asked {fetches} times");

    dead.set(false);
    assert!(wait_until(PATIENCE, || client.ask(&query).unwrap().data() == [ADDRESS]));
}

#[test]
fn an_upstream_failure_is_explained_and_not_asked_again_at_once() {
    let rig = Setup::new(Tier::Kernel)
        .start_with(|request| vec![world::failure(&request.query, Rcode::SERVFAIL).to_bytes()]);
    let client = rig.client();
    for _ in 0..50 {
        let reply = client.ask(&edns_query("www.example")).unwrap();
        assert_eq!(reply.rcode(), OptRcode::SERVFAIL);
        assert!(reply.extended_error().is_some());
    }
    assert!(rig.fetches("www.example") <= 6);
    assert_eq!(client.ask(&query("www.example")).unwrap().edns, None);
}

#[test]
fn a_cname_loop_is_a_failure_with_a_reason() {
    let rig = Setup::new(Tier::Kernel).start_with(|request| {
        let ring = [
            "a.example 300 CNAME b.example",
            "b.example 300 CNAME a.example",
        ];
        vec![request.query.reply(&ring).to_bytes()]
    });
    let reply = rig.miss(&edns_query("a.example"));
    assert_eq!(reply.rcode(), OptRcode::SERVFAIL);
    assert!(reply.extended_error().is_some());
}

fn with_two_servers() -> Setup {
    let servers = format!("['{UPSTREAM}', '{OTHER_UPSTREAM}']");
    Setup::new(Tier::Kernel).with(&format!(
        "forward = [{{ zone = '.', servers = {servers} }}]"
    ))
}

fn other_upstream(rig: &Rig, script: fn(&Request) -> Vec<Vec<u8>>) -> Upstream {
    Upstream::start(&rig.lab.server.namespace, OTHER_UPSTREAM, script).unwrap()
}

fn forgery(query: &Message) -> Message {
    query.reply(&[&format!("{} 300 A {FORGED}", query.name())])
}

fn names(upstream: &Upstream) -> Vec<String> {
    upstream
        .requests()
        .iter()
        .map(|request| request.query.name().to_lowercase())
        .collect()
}
