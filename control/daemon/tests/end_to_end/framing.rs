//! Frames that are unusual, not ours, or not to be answered.

use std::net::{IpAddr, SocketAddr};

use domain::base::Rtype;
use domain::base::iana::OptionCode;
use shrike_bench::lab::{Frame, Message, Upstream, Wire};

use crate::rig::{A_MOMENT, PATIENCE, Rig, Setup, Tier, query, sized_query};
use crate::world::{self, ADDRESS};

on_every_tier!(
    a_fragmented_query_is_answered,
    ip_options_and_extension_headers_are_answered,
    ethernet_padding_is_no_part_of_the_query,
    a_response_gets_no_reply,
    multicast_broadcast_and_port_zero_sources_get_no_reply,
    traffic_that_is_not_ours_reaches_the_stack_untouched,
    replies_from_an_upstream_on_the_same_link_get_through,
);

fn a_fragmented_query_is_answered(tier: Tier) {
    let rig = Rig::start(tier);
    let padding = (OptionCode::PADDING, vec![0; 1600]);
    let query = query("www.example").with_edns(|edns| edns.options.push(padding));
    assert_eq!(rig.miss(&query).data(), [ADDRESS]);
    for client in rig.clients() {
        let reply = rig.answered_by("socket", || client.ask(&query).unwrap());
        assert_eq!(reply.data(), [ADDRESS]);
    }
}

fn ip_options_and_extension_headers_are_answered(tier: Tier) {
    let (rig, wire) = warm(Setup::new(tier));
    for address in rig.addresses() {
        let frame = Frame {
            ip_options: true,
            ..query_frame(&rig, address)
        };
        let reply = rig.answered_by("socket", || exchange(&wire, &frame));
        assert_eq!(reply.data(), [ADDRESS]);
    }
}

fn ethernet_padding_is_no_part_of_the_query(tier: Tier) {
    let (rig, wire) = warm(Setup::new(tier));
    let root = Message::query(".", Rtype::NS).to_bytes();
    let [v4, v6] = rig.addresses();
    // Over IPv4 this query is one byte short of the minimum frame.
    let hit = tier.name();
    for (address, length, answerer) in [
        (v4, 1, "control"),
        (v4, 1, hit),
        (v4, 90, hit),
        (v6, 4, hit),
    ] {
        let frame = Frame {
            padding: vec![0xee; length],
            ..rig.lab.frame(address, &root)
        };
        let reply = rig.answered_by(answerer, || exchange(&wire, &frame));
        assert_eq!(reply.data(), ["ns.example."]);
    }
}

/// Sockets see a VLAN only through a VLAN device, which is the kernel's business.
#[test]
fn hits_and_misses_return_with_their_vlan_tags() {
    for tier in [Tier::Kernel, Tier::AfXdp] {
        let (rig, wire) = warm(Setup::new(tier));
        // The kernel tier has two ways to make room, one for short replies and one for long.
        let check = |address, vlans: &[u16], size| {
            let frame = rig.lab.frame(address, &sized_query(size).to_bytes());
            let frame = Frame {
                vlans: vlans.to_vec(),
                ..frame
            };
            rig.cli("cache flush --all");
            for answerer in ["control", tier.name()] {
                let reply = rig.answered_by(answerer, || exchange(&wire, &frame));
                assert_eq!(reply.answer.len(), size / 100);
            }
        };
        for address in rig.addresses() {
            for size in [100, 500] {
                check(address, &[0xa007], size);
                check(address, &[100, 7], size);
            }
        }
    }
}

fn a_response_gets_no_reply(tier: Tier) {
    let (rig, wire) = warm(Setup::new(tier));
    let bare = query("www.example").with_header(|header| header.set_qr(true));
    let ((), counts) = rig.count(4, || {
        for address in rig.addresses() {
            for response in [&bare, &world::reply(&bare)] {
                wire.send(&rig.lab.frame(address, &response.to_bytes()).to_bytes())
                    .unwrap();
            }
        }
    });
    assert!(counts.answered.is_empty(), "{counts:?}");
    assert_eq!(wire.receive(A_MOMENT).unwrap(), None);
}

fn multicast_broadcast_and_port_zero_sources_get_no_reply(tier: Tier) {
    let (rig, wire) = warm(Setup::new(tier).with("server.allow = ['0.0.0.0/0', '::/0']"));
    let send_from = |source: &str| {
        let source: SocketAddr = source.parse().unwrap();
        let address = rig.addresses()[usize::from(source.is_ipv6())];
        for name in ["www.example", "uncached.example"] {
            let frame = Frame {
                source,
                ..rig.lab.frame(address, &query(name).to_bytes())
            };
            wire.send(&frame.to_bytes()).unwrap();
        }
    };
    let before = rig.shrike.stats().unwrap();
    for ip in [
        "224.0.0.251",
        "255.255.255.255",
        "0.0.0.0",
        "[ff02::1]",
        "[::]",
    ] {
        send_from(&format!("{ip}:40000"));
    }
    send_from("10.53.0.1:0");
    send_from("[fd53::1]:0");
    assert_eq!(wire.receive(A_MOMENT).unwrap(), None);
    let counts = rig.shrike.settled_stats().unwrap().since(&before);
    assert!(counts.answered.is_empty(), "{counts:?}");

    // A socket worker cannot tell a subnet's broadcast address. The kernel stops that reply.
    send_from("10.53.0.255:40000");
    assert_eq!(wire.receive(A_MOMENT).unwrap(), None);
}

fn traffic_that_is_not_ours_reaches_the_stack_untouched(tier: Tier) {
    // A wildcard is the greediest way to listen.
    let (rig, wire) = warm(Setup::new(tier).with("server.listen = ['0.0.0.0:53', '[::]:53']"));
    let stack = Wire::open(&rig.lab.server).unwrap();
    rig.count(0, || {
        for destination in [
            "10.53.0.77:53",
            "[fd53::77]:53",
            "10.53.0.2:5353",
            "[fd53::2]:5353",
            "224.0.0.251:5353",
            "[ff02::fb]:5353",
        ] {
            let frame = query_frame(&rig, destination.parse().unwrap());
            wire.send(&frame.to_bytes()).unwrap();
            assert_eq!(stack.receive(PATIENCE).unwrap(), Some(frame));
        }
        assert_eq!(wire.receive(A_MOMENT).unwrap(), None);
    });
}

/// This needs ARP and neighbour discovery to pass in both directions, too.
fn replies_from_an_upstream_on_the_same_link_get_through(tier: Tier) {
    let setup = Setup::new(tier);
    let far = setup.lab.client.clone();
    let _servers = [IpAddr::from(far.ipv4), far.ipv6.into()]
        .map(|ip| Upstream::start(&far.namespace, (ip, 53).into(), world::serve).unwrap());
    let zones = format!(
        "forward = [{{ zone = 'four.example', servers = ['{}'] }}, {{ zone = 'six.example', servers = ['{}'] }}]",
        far.ipv4, far.ipv6
    );
    let rig = setup.with(&zones).start();
    for name in ["www.four.example", "www.six.example"] {
        assert_eq!(rig.miss(&query(name)).data(), [ADDRESS]);
    }
}

/// A rig that has `www.example` cached, and a tap at the client's end.
fn warm(setup: Setup) -> (Rig, Wire) {
    let rig = setup.start();
    rig.miss(&query("www.example"));
    let wire = Wire::open(&rig.lab.client).unwrap();
    (rig, wire)
}

fn query_frame(rig: &Rig, destination: SocketAddr) -> Frame {
    rig.lab.frame(destination, &query("www.example").to_bytes())
}

/// Sends `frame`, and insists that the reply goes back the way that it came.
fn exchange(wire: &Wire, frame: &Frame) -> Message {
    wire.send(&frame.to_bytes()).unwrap();
    let reply = wire
        .receive(PATIENCE)
        .unwrap()
        .expect("a reply with right checksums");
    assert_eq!(
        (reply.source, reply.destination),
        (frame.destination, frame.source)
    );
    assert_eq!(reply.source_mac, frame.destination_mac);
    assert_eq!(reply.destination_mac, frame.source_mac);
    assert_eq!(reply.vlans, frame.vlans);
    assert_eq!(reply.payload[..2], frame.payload[..2]);
    Message::parse(&reply.payload).unwrap()
}
