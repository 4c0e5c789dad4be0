//! The unicast records, as NSD serves them.

use std::fmt::Write;
use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use shrike_bench::lab::{Namespace, Nsd, Zone};
use shrike_cache::{Name, Rtype};
use shrike_discovery::{Error, Kind, Record, browse_unicast, designation_records, unicast_records};

use crate::{PATIENCE, block_on, facts};

fn own() -> [IpAddr; 4] {
    ["127.0.0.1", "10.53.0.2", "fd53::2", "fe80::2"].map(|ip| ip.parse().unwrap())
}

fn domain() -> Name {
    "lab.test".parse().unwrap()
}

fn serve(host: &Namespace, origin: &str, records: &[Record]) -> Nsd {
    let (mut text, zone) = (String::new(), origin.parse().unwrap());
    for Record { owner, rtype, data } in records.iter().filter(|r| r.owner.is_within(&zone)) {
        let hex = Vec::from_iter(data.iter().map(|byte| format!("{byte:02x}"))).concat();
        let (rtype, len) = (Rtype::to_int(*rtype), data.len());
        writeln!(text, "{owner} TYPE{rtype} \\# {len} {hex}").unwrap();
    }
    let address = ([127, 0, 0, 1], 5300).into();
    Nsd::start(host, address, &[Zone::new(origin, &text)]).unwrap()
}

#[test]
fn unicast_records_come_back_as_the_same_services() {
    let (host, facts) = (Namespace::new().unwrap(), facts());
    let nsd = serve(
        &host,
        "lab.test",
        &unicast_records(&facts, &domain(), &own()),
    );
    let found = block_on(&host, browse_unicast(&domain(), nsd.address(), PATIENCE)).unwrap();
    assert_eq!((found.services.len(), &found.refused), (3, &vec![]));
    for (service, kind) in found.services.iter().zip(Kind::ALL) {
        assert_eq!((service.kind, service.priority), (kind, Some(10)));
        assert_eq!(service.alpn, kind.alpn());
        assert_eq!(service.domain, facts.name);
        assert_eq!(service.fingerprint, Some(facts.fingerprint));
        assert!(service.target.is_below(&domain()));
        assert!(
            service
                .addresses
                .iter()
                .map(|a| a.ip())
                .eq(own()[1..3].to_vec())
        );
    }
    let other = "other.test".parse().unwrap();
    let error = block_on(&host, browse_unicast(&other, nsd.address(), PATIENCE)).unwrap_err();
    assert!(error.to_string().ends_with("REFUSED"), "{error}");
}

#[test]
fn a_list_too_long_for_udp_comes_by_tcp() {
    let (host, mut facts) = (Namespace::new().unwrap(), facts());
    facts.listeners.truncate(1);
    let mut records = Vec::new();
    for n in 0..20 {
        facts.instance = format!("Resolver {n} of the east wing, second floor");
        records.extend(unicast_records(&facts, &domain(), &own()));
    }
    let nsd = serve(&host, "lab.test", &records);
    let found = block_on(&host, browse_unicast(&domain(), nsd.address(), PATIENCE)).unwrap();
    assert_eq!(found.services.len(), 20);
}

#[test]
fn a_silent_server_is_an_error_and_not_an_empty_list() {
    let host = Namespace::new().unwrap();
    let silent = host.run(|| UdpSocket::bind("127.0.0.1:0")).unwrap();
    let (server, time) = (silent.local_addr().unwrap(), Duration::from_millis(50));
    let result = block_on(&host, browse_unicast(&domain(), server, time));
    assert!(matches!(result, Err(Error::Server { .. })));
}

#[test]
fn dig_reads_the_designation_records() {
    let host = Namespace::new().unwrap();
    let _nsd = serve(&host, ".", &designation_records(&facts(), &own()));
    let hints = "ipv4hint=10.53.0.2 ipv6hint=fd53::2";
    let expected = [
        format!("1 dns.lab.test. alpn=dot port=853 {hints}"),
        format!("2 dns.lab.test. alpn=h2,h3 port=443 {hints} dohpath=/dns-query{{?dns}}"),
        format!("3 dns.lab.test. alpn=doq port=853 {hints}"),
    ];
    for owner in ["_dns.resolver.arpa", "_dns.dns.lab.test"] {
        let dig = host.command("dig").words("@127.0.0.1 -p 5300 +short SVCB");
        let text = dig.arg(owner).run().unwrap();
        let text = text.replace('"', "").replace("key7", "dohpath");
        assert_eq!(Vec::from_iter(text.lines()), expected);
    }
}
