//! TCP clients (RFC 7766).

use std::collections::BTreeSet;
use std::io::Write;
use std::net::Shutdown;
use std::thread::sleep;
use std::time::{Duration, Instant};

use shrike_bench::lab::{Message, TcpClient, wait_until};

use crate::rig::{PATIENCE, Rig, Setup, Tier, edns_query, query};
use crate::world::{ADDRESS, Switch};

#[test]
fn tcp_and_udp_share_one_cache_in_both_families() {
    let rig = Rig::start(Tier::Kernel);
    let query = edns_query("WwW.example");
    for address in rig.addresses() {
        let client = TcpClient::connect(&rig.lab.client.namespace, address).unwrap();
        let by_tcp = rig.answered_by("control", || client.ask(&query).unwrap());
        assert_eq!(by_tcp.data(), [ADDRESS]);
        assert_eq!(rig.hit(&rig.client_of(address), &query), by_tcp);
    }
    assert_eq!(rig.fetches("www.example"), 1);
}

#[test]
fn pipelined_queries_are_all_answered_even_after_a_half_close() {
    let rig = Rig::start(Tier::Kernel);
    let client = rig.tcp_client();
    let names: BTreeSet<_> = (0..300)
        .map(|index| format!("host{index}.example"))
        .collect();
    let batch: Vec<u8> = names.iter().flat_map(|name| framed(&query(name))).collect();
    client.stream().write_all(&batch).unwrap();
    client.stream().shutdown(Shutdown::Write).unwrap();
    let answered = names.iter().map(|_| {
        let reply = client.receive().unwrap();
        assert_eq!(reply.data(), [ADDRESS]);
        reply.name()
    });
    assert_eq!(answered.collect::<BTreeSet<_>>(), names);
    assert!(client.is_closed_by_server());
}

#[test]
fn a_slow_query_does_not_hold_up_a_later_one() {
    let release = Switch::default();
    let rig = Setup::new(Tier::Kernel).start_with(release.releases());
    let client = rig.tcp_client();
    client.send(&query("slow.example").to_bytes()).unwrap();
    assert_eq!(
        client.ask(&query("www.example")).unwrap().name(),
        "www.example"
    );
    release.set(true);
    assert_eq!(client.receive().unwrap().name(), "slow.example");
}

#[test]
fn a_query_may_arrive_a_byte_at_a_time() {
    let rig = Rig::start(Tier::Kernel);
    let client = rig.tcp_client();
    for byte in framed(&query("www.example")) {
        client.stream().write_all(&[byte]).unwrap();
        sleep(Duration::from_millis(2));
    }
    assert_eq!(client.receive().unwrap().data(), [ADDRESS]);
}

#[test]
fn silent_idle_and_stalled_connections_are_closed() {
    let rig = Setup::new(Tier::Kernel)
        .with("server.tcp-idle-timeout = '1s'")
        .start();
    let started = Instant::now();
    let [silent, idle, stalled] = [(); 3].map(|()| rig.tcp_client());
    idle.ask(&query("www.example")).unwrap();
    stalled
        .stream()
        .write_all(&framed(&query("www.example"))[..9])
        .unwrap();
    for client in [silent, idle, stalled] {
        assert!(client.is_closed_by_server());
        assert!(
            (1..8).contains(&started.elapsed().as_secs()),
            "{:?}",
            started.elapsed()
        );
    }
}

#[test]
fn one_client_cannot_take_more_than_its_share_of_connections() {
    let rig = Setup::new(Tier::Kernel)
        .with("server.tcp-connections-per-client = 2")
        .start();
    let held = [(); 2].map(|()| served_connection(&rig));
    assert!(rig.tcp_client().ask(&query("www.example")).is_err());

    let neighbour = TcpClient::connect(&rig.lab.client.namespace, rig.addresses()[1]).unwrap();
    assert_eq!(
        neighbour.ask(&query("www.example")).unwrap().data(),
        [ADDRESS]
    );
    drop(held);
    served_connection(&rig);
}

#[test]
fn open_connections_never_exceed_the_limit_and_udp_goes_on() {
    let rig = Setup::new(Tier::Kernel)
        .with("server.tcp-connections = 3")
        .start();
    let mut clients: Vec<_> = (0..3).map(|_| served_connection(&rig)).collect();
    clients.extend((0..3).map(|_| rig.tcp_client()));
    // Whether newcomers or the longest idle give way is the daemon's choice.
    let working = clients
        .iter()
        .rev()
        .filter(|client| client.ask(&query("www.example")).is_ok());
    assert_eq!(working.count(), 3);
    assert_eq!(
        rig.client().ask(&query("www.example")).unwrap().data(),
        [ADDRESS]
    );
    drop(clients);
    served_connection(&rig);
}

/// Connects until a connection is served, as the daemon may not have seen an earlier one close.
#[track_caller]
fn served_connection(rig: &Rig) -> TcpClient {
    let mut served = None;
    wait_until(PATIENCE, || {
        served = Some(rig.tcp_client()).filter(|client| client.ask(&query("www.example")).is_ok());
        served.is_some()
    });
    served.expect("a connection is served")
}

fn framed(query: &Message) -> Vec<u8> {
    let bytes = query.to_bytes();
    [
        &u16::try_from(bytes.len()).unwrap().to_be_bytes(),
        &bytes[..],
    ]
    .concat()
}
