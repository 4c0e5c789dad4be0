//! Who may ask.

use std::net::IpAddr;

use domain::base::iana::OptRcode;
use shrike_bench::lab::{Message, TcpClient, UdpClient};

use crate::rig::{Rig, Setup, Tier, edns_query};

const PROHIBITED: u16 = 18;

on_every_tier!(
    only_listed_clients_are_served,
    by_default_public_addresses_are_refused,
);

fn only_listed_clients_are_served(tier: Tier) {
    let rig = Setup::new(tier)
        .with("server.allow = ['10.53.0.0/29', 'fd53::/125']")
        .start();
    rig.miss(&edns_query("www.example"));
    for client in rig.clients() {
        assert_eq!(
            rig.hit(&client, &edns_query("www.example")).rcode(),
            OptRcode::NOERROR
        );
    }
    assert_shut_out(&rig, "10.53.0.8");
    assert_shut_out(&rig, "fd53::8");
}

fn by_default_public_addresses_are_refused(tier: Tier) {
    let rig = Rig::start(tier);
    rig.miss(&edns_query("www.example"));
    assert_shut_out(&rig, "198.51.100.1");
    assert_shut_out(&rig, "2001:db8::1");
}

/// Gives the client the address `source`, which must then get nothing, cached or not.
fn assert_shut_out(rig: &Rig, source: &str) {
    let (client, server) = (&rig.lab.client, &rig.lab.server);
    client
        .namespace
        .ip(&format!("address add {source} dev {} nodad", client.name))
        .unwrap();
    server
        .namespace
        .ip(&format!("route add {source} dev {}", server.name))
        .unwrap();
    let source: IpAddr = source.parse().unwrap();
    let address = rig.addresses()[usize::from(source.is_ipv6())];

    for query in ["www.example", "uncached.example"].map(edns_query) {
        let udp = UdpClient::connect_from(&client.namespace, source, address).unwrap();
        assert_prohibited(&rig.count(1, || udp.ask(&query).unwrap()).0);
        let tcp = TcpClient::connect_from(&client.namespace, source, address).unwrap();
        assert_prohibited(&rig.count(1, || tcp.ask(&query).unwrap()).0);
    }
    assert_eq!(rig.fetches("uncached.example"), 0);
}

fn assert_prohibited(reply: &Message) {
    assert_eq!(reply.rcode(), OptRcode::REFUSED);
    assert_eq!(reply.extended_error(), Some(PROHIBITED));
    assert!(reply.answer.is_empty());
}
