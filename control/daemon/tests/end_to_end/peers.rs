//! Other people's software as client, as upstream server and as a second opinion.

use std::net::SocketAddr;

use domain::base::Rtype;
use shrike_bench::lab::{
    DnsperfReport, Lab, Message, Nsd, Scratch, Shrike, TcpClient, Unbound, Zone,
};

use crate::rig::{OTHER_UPSTREAM, Setup, Tier, UPSTREAM};

const HOSTS: u64 = 2000;
const RECORDS: &str = "\
www A 192.0.2.1
www AAAA 2001:db8::1
www HTTPS 1 . alpn=h2
@ MX 10 www
@ TXT \"one\" \"two\"
@ CAA 0 issue \"ca.example\"
alias CNAME second
second CNAME www
dangling CNAME nowhere
moved DNAME below.lab.example.
host.below A 192.0.2.2
*.wild A 192.0.2.3
_sip._udp SRV 1 2 5060 www
pointer PTR www
";

on_every_tier!(
    dig_and_kdig_accept_hits,
    dnsperf_is_answered_and_each_query_is_counted_once,
);

fn dig_and_kdig_accept_hits(tier: Tier) {
    let (lab, _nsd, shrike) = in_front_of_nsd(tier);
    let ask = |tool: &str, words: &str| {
        let command = lab.client.namespace.command(tool).words(words);
        let output = command
            .words("www.lab.example +short +retry=0")
            .output()
            .unwrap();
        assert_eq!(
            (&*output.stdout, &*output.stderr),
            ("192.0.2.1\n", ""),
            "{tool} {words}"
        );
    };
    ask("dig", "@10.53.0.2 +dnssec");
    ask("kdig", "@10.53.0.2 +tcp");
    for server in ["@10.53.0.2", "@fd53::2"] {
        for options in [
            "+cookie",
            "+noedns",
            "+dnssec +nsid",
            "+subnet=10.53.0.0/24",
        ] {
            ask("dig", &format!("{server} {options}"));
        }
        ask("kdig", server);
        ask("kdig", &format!("{server} +padding=100"));
    }
    let stats = shrike.settled_stats().unwrap();
    assert_eq!(
        [tier.name(), "control"].map(|tier| stats.answered_by(tier)),
        [12, 2],
        "{stats:?}"
    );
}

fn dnsperf_is_answered_and_each_query_is_counted_once(tier: Tier) {
    let (lab, _nsd, shrike) = in_front_of_nsd(tier);
    let files = Scratch::new().unwrap();
    let lines: String = (0..HOSTS)
        .map(|index| format!("host{index}.lab.example A\n"))
        .collect();
    let file = files.write("queries", lines).unwrap();
    // So few queries in flight overflow no ring, so none may be lost.
    for words in [
        "-s 10.53.0.2",
        "-s 10.53.0.2 -e -c 4",
        "-s fd53::2",
        "-s fd53::2 -m tcp",
    ] {
        let dnsperf = lab.client.namespace.command("dnsperf").words(words);
        let output = dnsperf
            .words("-n 1 -q 50 -t 15 -d")
            .arg(&file)
            .run()
            .unwrap();
        let report: DnsperfReport = output.parse().unwrap();
        assert_eq!((report.noerror, report.lost), (HOSTS, 0), "{output}");
    }
    let stats = shrike.settled_stats().unwrap();
    assert_eq!(stats.queries, 4 * HOSTS);
    // An entry may lose its slot in the table to another, and is then rendered again.
    assert!(
        stats.answered_by(tier.name()) > 2 * HOSTS * 99 / 100,
        "{stats:?}"
    );
}

#[test]
fn dig_follows_truncation_to_tcp() {
    let (lab, _nsd, _shrike) = in_front_of_nsd(Tier::Kernel);
    let dig = lab
        .client
        .namespace
        .command("dig")
        .words("@10.53.0.2 bulky.lab.example TXT +short");
    assert_eq!(dig.run().unwrap().lines().count(), 30);
}

#[test]
fn shrike_in_front_of_unbound_says_what_unbound_says() {
    let setup = Setup::new(Tier::Kernel).with(&format!(
        "forward = [{{ zone = '.', servers = ['{OTHER_UPSTREAM}'] }}]"
    ));
    let host = &setup.lab.server.namespace;
    let _nsd = start_nsd(&setup.lab);
    let _unbound = start_unbound(&setup.lab);
    let _shrike = setup.start_daemon();
    let connect = |address| TcpClient::connect(host, address).unwrap();
    let (shrike, unbound) = (
        connect(SocketAddr::from(([10, 53, 0, 2], 53))),
        connect(OTHER_UPSTREAM),
    );

    let labels =
        "www. alias. dangling. host.moved. below. x.y.wild. _sip._udp. pointer. bulky. absent.";
    for name in labels
        .split(' ')
        .chain([""])
        .map(|label| format!("{label}lab.example"))
    {
        for rtype in "A AAAA HTTPS MX TXT CAA SRV PTR CNAME NS SOA".split(' ') {
            let query = Message::query(&name, rtype.parse::<Rtype>().unwrap());
            // The second reply comes from the cache.
            let replies = [shrike.ask(&query), shrike.ask(&query), unbound.ask(&query)];
            let [miss, hit, expected] = replies.map(|reply| gist(reply.unwrap()));
            assert_eq!((&miss, &hit), (&expected, &expected), "{name} {rtype}");
        }
    }
}

/// The response code, the answer and a denial's SOA, without TTLs and in no particular order.
fn gist(reply: Message) -> (String, Vec<String>) {
    let soa = reply
        .authority
        .iter()
        .filter(|record| record.rtype() == Rtype::SOA);
    let records = reply.answer.iter().chain(soa);
    let mut lines: Vec<_> = records
        .map(|r| format!("{} {} {}", r.owner(), r.rtype(), r.data()))
        .collect();
    lines.sort();
    (reply.rcode().to_string(), lines)
}

fn in_front_of_nsd(tier: Tier) -> (Lab, Nsd, Shrike) {
    let setup = Setup::new(tier);
    (
        setup.lab.clone(),
        start_nsd(&setup.lab),
        setup.start_daemon(),
    )
}

fn start_nsd(lab: &Lab) -> Nsd {
    let hosts = (0..HOSTS).map(|index| format!("host{index} A 192.0.2.9\n"));
    let bulk = (0..30).map(|index| format!("bulky TXT {index:087}\n"));
    let records: String = hosts.chain(bulk).chain([RECORDS.to_owned()]).collect();
    Nsd::start(
        &lab.server.namespace,
        UPSTREAM,
        &[Zone::new("lab.example", &records)],
    )
    .unwrap()
}

/// Unbound as a resolver that knows where NSD is.
fn start_unbound(lab: &Lab) -> Unbound {
    let (ip, port) = (UPSTREAM.ip(), UPSTREAM.port());
    let stub =
        format!("module-config: iterator\nstub-zone:\nname: lab.example\nstub-addr: {ip}@{port}\n");
    Unbound::start(&lab.server.namespace, OTHER_UPSTREAM, &stub).unwrap()
}
