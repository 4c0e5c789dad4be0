//! The advertiser and the querier on one link.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use shrike_bench::lab::{Interface, Lab, Namespace, Veth, wait_until};
use shrike_discovery::{Advertiser, Error, Kind, Listener, browse};
use socket2::{Domain, Socket, Type};

use crate::{PATIENCE, advertise, block_on, browse_until, facts};

const GROUP: (Ipv4Addr, u16) = (Ipv4Addr::new(224, 0, 0, 251), 5353);
const QUERY: &[u8] = b"\0\0\0\0\0\x01\0\0\0\0\0\0\x04_dot\x04_tcp\x05local\0\0\x0c\0\x01";

/// A socket on port 5353 of `address`, and in the group.
fn peer(host: &Interface, address: Ipv4Addr) -> UdpSocket {
    let open = || Socket::new(Domain::IPV4, Type::DGRAM, None);
    let socket = host.namespace.run(open).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket
        .bind(&SocketAddr::from((address, 5353)).into())
        .unwrap();
    socket.join_multicast_v4(&GROUP.0, &host.ipv4).unwrap();
    socket.set_multicast_if_v4(&host.ipv4).unwrap();
    socket.set_multicast_loop_v4(false).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_millis(10)))
        .unwrap();
    socket.into()
}

fn receive(socket: &UdpSocket) -> Option<Vec<u8>> {
    let mut buffer = [0; 9000];
    let len = socket.recv(&mut buffer).ok()?;
    Some(buffer[..len].to_vec())
}

/// The next response that holds a fingerprint.
fn announcement(socket: &UdpSocket) -> Vec<u8> {
    let mut packet = None;
    wait_until(PATIENCE, || {
        packet = receive(socket).filter(|packet| has_txt(packet));
        packet.is_some()
    });
    packet.expect("an announcement")
}

fn has_txt(packet: &[u8]) -> bool {
    packet[2] & 0x80 != 0 && packet.windows(9).any(|bytes| bytes == b"fp_sha256")
}

fn advertise_dot(host: &Interface) -> Advertiser {
    let mut facts = facts();
    facts.listeners.truncate(1);
    advertise(host, &facts)
}

#[test]
fn the_second_host_with_a_name_renames_its_instance_and_host() {
    let Lab { client, server } = Lab::new().unwrap();
    let _first = advertise_dot(&server);
    browse_until(&client, |found| found.services.len() == 1);
    let _second = advertise_dot(&client);
    let found = browse_until(&client, |found| found.services.len() == 2);
    let names = found.services.iter();
    let names = Vec::from_iter(names.map(|s| format!("{} {} {}", s.instance, s.target, s.source)));
    let expected = [
        "Edge edge-dot.local. 10.53.0.2",
        "Edge (2) edge-dot-2.local. 10.53.0.1",
    ];
    assert_eq!(names, expected);
}

#[test]
fn each_service_has_only_its_own_addresses_and_follows_the_listeners() {
    let Lab { client, server } = Lab::new().unwrap();
    let second = "address add 10.53.0.9/24 dev server0";
    server.namespace.ip(second).unwrap();
    let addresses = ["10.53.0.9:853", "[fd53::2]:443", "127.0.0.1:853"].map(|a| a.parse().unwrap());
    let mut facts = facts();
    let listeners = Kind::ALL.into_iter().zip(addresses);
    facts.listeners = Vec::from_iter(listeners.map(|(kind, address)| Listener { kind, address }));
    let advertiser = advertise(&server, &facts);
    let found = browse_until(&client, |found| found.services.len() == 2);
    assert_eq!(found.services[0].addresses, addresses[..1]);
    assert_eq!(found.services[1].addresses, addresses[1..2]);
    assert_eq!(found.refused, []);

    facts.listeners.remove(0);
    facts.fingerprint = [1; 32];
    advertiser.update(&facts).unwrap();
    browse_until(
        &client,
        |found| matches!(&found.services[..], [only] if only.fingerprint == Some([1; 32])),
    );
}

#[test]
fn a_flood_of_queries_gets_one_reply_a_second() {
    let Lab { client, server } = Lab::new().unwrap();
    let socket = peer(&client, Ipv4Addr::UNSPECIFIED);
    let start = Instant::now();
    let _advertiser = advertise_dot(&server);
    let mut replies = 0;
    // More than the three announcements.
    assert!(wait_until(PATIENCE, || {
        socket.send_to(QUERY, GROUP).unwrap();
        replies += u64::from(receive(&socket).is_some_and(|packet| has_txt(&packet)));
        replies == 4
    }));
    // Three probes, and then three intervals.
    assert!(start.elapsed() >= Duration::from_millis(3750));
}

#[test]
fn off_link_and_wrong_source_replies_are_refused_and_taint_nothing() {
    let Lab { client, server } = Lab::new().unwrap();
    for scope in ["all", "client0"] {
        let key = format!("net/ipv4/conf/{scope}/rp_filter");
        client.namespace.sysctl(&key, "0").unwrap();
    }
    let listener = peer(&client, Ipv4Addr::UNSPECIFIED);
    let mut facts = facts();
    facts.listeners.truncate(1);
    facts.listeners[0].address.set_ip(server.ipv4.into());
    let _advertiser = advertise(&server, &facts);
    let mut altered = announcement(&listener);
    let pin = altered.windows(4).position(|b| b == b"ABAB").unwrap();
    altered[pin] = b'0';
    let strangers = [[10, 53, 0, 66], [10, 99, 0, 1]].map(Ipv4Addr::from);
    let sockets = strangers.map(|ip| {
        let add = format!("address add {ip}/32 dev server0");
        server.namespace.ip(&add).unwrap();
        peer(&server, ip)
    });
    let done = AtomicBool::new(false);
    let found = thread::scope(|scope| {
        scope.spawn(|| {
            wait_until(PATIENCE, || {
                for socket in &sockets {
                    socket.send_to(&altered, GROUP).unwrap();
                }
                done.load(Ordering::Relaxed)
            })
        });
        let found = browse_until(&client, |f| !f.services.is_empty() && f.refused.len() == 2);
        done.store(true, Ordering::Relaxed);
        found
    });
    assert_eq!(found.services.len(), 1);
    assert_eq!(found.services[0].fingerprint, Some([0xab; 32]));
    assert_eq!(found.services[0].source, server.ipv4);
    for (at, words) in ["not an address of", "off-link"].into_iter().enumerate() {
        assert_eq!(found.refused[at].source, strangers[at]);
        assert!(found.refused[at].reason.contains(words), "{found:?}");
    }
}

#[test]
fn a_missing_interface_is_an_error() {
    let (host, names) = (Namespace::new().unwrap(), ["eth9".to_owned()]);
    let started = host.run(|| Advertiser::start(&names, &facts()));
    assert!(matches!(started, Err(Error::UnknownInterface(_))));
    let found = block_on(&host, browse(&[], Duration::ZERO));
    assert!(matches!(found, Err(Error::NoInterface)));
}

#[test]
fn a_link_that_comes_later_is_served() {
    let (near, far) = (Namespace::new().unwrap(), Namespace::new().unwrap());
    let _advertiser = far.run(|| Advertiser::start(&[], &facts())).unwrap();
    let link = Veth::default().connect(&near, &far, 0).unwrap();
    browse_until(&link.client, |found| found.services.len() == 3);
}

#[test]
fn a_one_shot_query_is_answered_by_unicast() {
    let Lab { client, server } = Lab::new().unwrap();
    let _advertiser = advertise_dot(&server);
    let bind = || UdpSocket::bind((client.ipv4, 0));
    let socket = client.namespace.run(bind).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_millis(50)))
        .unwrap();
    assert!(wait_until(PATIENCE, || {
        socket.send_to(QUERY, GROUP).unwrap();
        receive(&socket).is_some_and(|packet| has_txt(&packet))
    }));
}
