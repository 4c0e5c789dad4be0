//! Addresses, queues, MTUs and interfaces, as they are and as they change.

use std::net::SocketAddr;

use shrike_bench::lab::{Lab, UdpClient, Veth, Wire, wait_until};

use crate::rig::{A_MOMENT, PATIENCE, Rig, Setup, Tier, query, sized_query};
use crate::world::ADDRESS;

const WILDCARD: &str = "server.listen = ['0.0.0.0:53', '[::]:53']";
const EXTRA: [&str; 2] = ["10.53.0.3/24", "fd53::3/64"];

on_every_tier!(
    on_a_wildcard_replies_leave_from_the_address_that_was_asked,
    a_wildcard_follows_addresses_as_they_come_and_go,
    a_free_bound_address_is_served_only_while_it_exists,
    a_reply_larger_than_the_mtu_arrives_whole,
    a_reply_arrives_after_the_mtu_shrinks,
    every_queue_is_served,
    queues_that_are_added_get_served,
    every_interface_is_served,
    service_resumes_after_the_link_was_down,
    an_interface_that_is_made_anew_is_served_again,
);

fn on_a_wildcard_replies_leave_from_the_address_that_was_asked(tier: Tier) {
    let setup = Setup::new(tier).with(WILDCARD);
    change_extra_addresses(&setup.lab, "add");
    let rig = setup.start();
    for (index, address) in rig
        .addresses()
        .into_iter()
        .chain(extra_addresses())
        .enumerate()
    {
        // A connected socket hears no other source.
        let (client, query) = (
            rig.client_of(address),
            query(&format!("host{index}.example")),
        );
        rig.answered_by("control", || client.ask(&query).unwrap());
        assert_eq!(rig.hit(&client, &query).data(), [ADDRESS]);
    }
}

fn a_wildcard_follows_addresses_as_they_come_and_go(tier: Tier) {
    follows_extra_addresses(&Setup::new(tier).with(WILDCARD).start());
}

fn a_free_bound_address_is_served_only_while_it_exists(tier: Tier) {
    let listen = "server.listen = ['10.53.0.2:53', '10.53.0.3:53', '[fd53::3]:53']";
    follows_extra_addresses(
        &Setup::new(tier)
            .with(listen)
            .with("server.free-bind = true")
            .start(),
    );
}

fn follows_extra_addresses(rig: &Rig) {
    let query = query("www.example");
    rig.miss(&query);
    let is_answered = |address| {
        let wire = Wire::open(&rig.lab.client).unwrap();
        wire.send(&rig.lab.frame(address, &query.to_bytes()).to_bytes())
            .unwrap();
        wire.receive(A_MOMENT).unwrap().is_some()
    };
    assert!(!extra_addresses().into_iter().any(is_answered));

    change_extra_addresses(&rig.lab, "add");
    for address in extra_addresses() {
        assert!(comes_to_hit(rig, &rig.client_of(address)), "{address}");
    }
    change_extra_addresses(&rig.lab, "delete");
    assert!(wait_until(PATIENCE, || !extra_addresses()
        .into_iter()
        .any(is_answered)));
}

/// Whether the tier under test takes over. Sockets may answer until the daemon hears of a change.
fn comes_to_hit(rig: &Rig, client: &UdpClient) -> bool {
    wait_until(PATIENCE, || {
        let (reply, counts) = rig.count(1, || client.ask(&query("www.example")).unwrap());
        assert_eq!(reply.data(), [ADDRESS]);
        counts.answered_by(rig.tier.name()) == 1
    })
}

fn extra_addresses() -> [SocketAddr; 2] {
    EXTRA.map(|prefix| SocketAddr::new(prefix.split('/').next().unwrap().parse().unwrap(), 53))
}

fn change_extra_addresses(lab: &Lab, verb: &str) {
    for prefix in EXTRA {
        let words = format!("address {verb} {prefix} dev {}", lab.server.name);
        lab.server.namespace.ip(&words).unwrap();
    }
}

fn a_reply_larger_than_the_mtu_arrives_whole(tier: Tier) {
    let lab = Lab::with(Veth {
        mtu: 576,
        ..Veth::default()
    })
    .unwrap();
    let rig = Setup::in_lab(lab, tier)
        .with("server.listen = ['10.53.0.2:53']")
        .start();
    // With its headers the first reply takes 570 bytes, and the others are too long.
    for (size, fits) in [(500, true), (600, false), (1100, false)] {
        let query = sized_query(size);
        let miss = rig.miss(&query);
        let hit = if fits {
            rig.hit(&rig.client(), &query)
        } else {
            rig.ask(&query)
        };
        for reply in [miss, hit] {
            assert_eq!((reply.answer.len(), reply.header.tc()), (size / 100, false));
        }
    }
}

fn a_reply_arrives_after_the_mtu_shrinks(tier: Tier) {
    let rig = Setup::new(tier)
        .with("server.listen = ['10.53.0.2:53']")
        .start();
    let query = sized_query(600);
    rig.miss(&query);
    let Lab { client, server } = &rig.lab;
    server
        .namespace
        .ip(&format!("link set {} mtu 576", server.name))
        .unwrap();

    // The client's end still takes long frames, so the tap shows whether any are sent.
    let (wire, asker) = (Wire::open(client).unwrap(), rig.client());
    assert!(wait_until(PATIENCE, || {
        assert_eq!(asker.ask(&query).unwrap().answer.len(), 6);
        wire.receive(A_MOMENT).unwrap().is_none()
    }));
}

fn every_queue_is_served(tier: Tier) {
    let lab = Lab::with(Veth {
        queues: 4,
        ..Veth::default()
    })
    .unwrap();
    let rig = Setup::in_lab(lab, tier).start();
    // Each socket hashes to a queue, and 64 of them all but surely cover the four.
    let clients: Vec<_> = (0..32).flat_map(|_| rig.clients()).collect();
    for answerer in ["control", tier.name()] {
        let ((), counts) = rig.count(64, || {
            for (index, client) in clients.iter().enumerate() {
                let reply = client.ask(&query(&format!("host{index}.example"))).unwrap();
                assert_eq!(reply.data(), [ADDRESS]);
            }
        });
        assert_eq!(counts.answered_by(answerer), 64, "{counts:?}");
    }
}

fn queues_that_are_added_get_served(tier: Tier) {
    let lab = Lab::with(Veth {
        queues: 4,
        ..Veth::default()
    })
    .unwrap();
    let set = |end: &shrike_bench::lab::Interface, queues| {
        end.namespace
            .command("ethtool")
            .words(&format!("-L {} {queues}", end.name))
            .run()
            .unwrap()
    };
    set(&lab.client, "tx 1");
    set(&lab.server, "rx 1");
    let rig = Setup::in_lab(lab, tier).start();
    rig.miss(&query("www.example"));
    set(&rig.lab.server, "rx 4");
    set(&rig.lab.client, "tx 4");
    let workers = || {
        rig.shrike
            .json::<serde_json::Value>("status")
            .unwrap()
            .to_string()
            .contains(r#""queues":4"#)
    };
    assert!(
        tier == Tier::Socket || wait_until(PATIENCE, workers),
        "{}",
        rig.shrike.log()
    );
    assert!((0..16).all(|_| comes_to_hit(&rig, &rig.client())));
    assert_eq!(rig.miss(&query("new.example")).data(), [ADDRESS]);
}

fn every_interface_is_served(tier: Tier) {
    let setup = Setup::new(tier)
        .with(WILDCARD)
        .with("fast-path.interfaces = ['server0', 'server1']");
    let Lab { client, server } = setup.lab.clone();
    let connect = |subnet| Veth::default().connect(&client.namespace, &server.namespace, subnet);
    let (second, unlisted) = (connect(1).unwrap().server, connect(2).unwrap().server);
    let rig = setup.start();
    for (end, answerer) in [
        (server, tier.name()),
        (second, tier.name()),
        (unlisted, "socket"),
    ] {
        for address in [SocketAddr::from((end.ipv4, 53)), (end.ipv6, 53).into()] {
            rig.cli("cache flush --all");
            let client = rig.client_of(address);
            for answerer in ["control", answerer] {
                let reply =
                    rig.answered_by(answerer, || client.ask(&query("www.example")).unwrap());
                assert_eq!(reply.data(), [ADDRESS]);
            }
        }
    }
}

fn service_resumes_after_the_link_was_down(tier: Tier) {
    let rig = Rig::start(tier);
    rig.miss(&query("www.example"));
    let Lab { client, server } = &rig.lab;
    for state in ["down", "up"] {
        server
            .namespace
            .ip(&format!("link set {} {state}", server.name))
            .unwrap();
    }
    client.wait_until_up().unwrap();
    server.wait_until_up().unwrap();
    assert!(comes_to_hit(&rig, &rig.client()));
    assert_eq!(rig.miss(&query("new.example")).data(), [ADDRESS]);
}

fn an_interface_that_is_made_anew_is_served_again(tier: Tier) {
    let rig = Rig::start(tier);
    rig.miss(&query("www.example"));
    let Lab { client, server } = &rig.lab;
    server
        .namespace
        .ip(&format!("link delete {}", server.name))
        .unwrap();
    let veth = Veth {
        queues: 2,
        ..Veth::default()
    };
    veth.connect(&client.namespace, &server.namespace, 0)
        .unwrap();
    for client in rig.clients() {
        assert!(comes_to_hit(&rig, &client));
    }
    assert_eq!(rig.miss(&query("new.example")).data(), [ADDRESS]);
}
