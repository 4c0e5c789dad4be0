//! Resolvers that are authenticated out of band.

use domain::base::iana::{OptRcode, OptionCode};
use serde_json::Value;
use shrike_bench::lab::{
    Ledger, Message, Namespace, Pki, Shrike, UdpClient, Web, Zone, node_modules, wait_until,
};

use crate::channels::{Channels, ID, RESOLVER, address};
use crate::rig::{PATIENCE, Rig, Setup, Tier, UPSTREAM, binary, edns_query, query};
use crate::world::ADDRESS;

const OPTION: OptionCode = OptionCode::from_int(65_403);

on_every_tier!(a_guarded_zone_answers_only_a_bound_id);

fn forwarding(policy: &str, servers: &str) -> String {
    format!("[[forward]]\nservers = [{servers}]\nodar = '{policy}'\n")
}

#[track_caller]
fn await_status(shrike: &Shrike, holds: impl Fn(&Value) -> bool) {
    let status = || shrike.json::<Value>("odar status").unwrap();
    assert!(wait_until(PATIENCE, || holds(&status())), "{}", status());
}

#[track_caller]
fn await_rcode(rig: &Rig, query: &Message, rcode: OptRcode) {
    assert!(
        wait_until(PATIENCE, || rig.client().ask(query).unwrap().rcode()
            == rcode),
        "{}",
        rig.shrike.log()
    );
}

#[test]
fn a_forwarder_is_used_from_its_publication_to_its_revocation_on_each_channel() {
    let setup = Setup::new(Tier::Kernel);
    let mut channels = Channels::new(&setup.lab.server.namespace);
    channels.ledger = Some(Ledger::start(&channels.host).unwrap());
    let (_index, resolver) = (channels.serve_index(), channels.start_resolver(""));
    let deliver = |channels: &mut Channels| {
        channels.serve_zone(|line| line);
        let (ledger, call) = (channels.ledger.as_ref().unwrap(), channels.read("call.hex"));
        assert!(!ledger.send(1, &call).unwrap() && ledger.send(0, &call).unwrap());
    };
    let client = |channels: &Channels, channel| {
        channels.client(channel, "") + &forwarding("require", "'192.0.2.53'")
    };
    channels.serve_zone(|line| line);
    let first = setup.with(&client(&channels, "arpa")).start();
    let others = ["ipfs", "ledger"].map(|channel| {
        let port = if channel == "ipfs" { "192.0.2.1:5401" } else { "192.0.2.1:5402" };
        let config = format!("[server]\nlisten = '{port}'\nallow = '192.0.2.0/24'\n[cache]\nsize = '16MiB'\n[dnssec]\nvalidate = false\n{}", client(&channels, channel));
        (Shrike::start(binary(), &channels.host, &config, address(port)).unwrap(), address(port))
    });
    let mut clients = Vec::from_iter(
        others
            .iter()
            .map(|(_, address)| UdpClient::connect(&channels.host, *address).unwrap()),
    );
    clients.push(first.client());
    let all_get = |rcode| {
        wait_until(PATIENCE, || {
            clients
                .iter()
                .all(|client| client.ask(&query("private-name.example")).unwrap().rcode() == rcode)
        })
    };
    assert!(all_get(OptRcode::SERVFAIL) && resolver.stats().unwrap().queries == 0);

    let cid = channels.follow_manual(1);
    deliver(&mut channels);
    assert_eq!(channels.follow_manual(2).matches(" authentic ").count(), 3);
    assert!(all_get(OptRcode::NOERROR));
    assert_eq!(
        resolver.json::<Value>("status").unwrap()["tcp-connections"],
        3
    );
    first.hit(&first.client(), &query("private-name.example"));
    for channel in ["arpa", "ipfs", "ledger"] {
        for (key, verdict) in [
            ("2001:db8::53", "authentic"),
            ("DNS.example.", "authentic"),
            ("192.0.2.54", "none-published"),
        ] {
            let found = channels.verify(&channels.client(channel, ""), key);
            assert!(found.starts_with(verdict), "{channel} {key} {found}");
        }
    }
    let script = "const {CID} = await import('multiformats/cid'), {sha256} = await import('multiformats/hashes/sha2');
                  console.log(`${CID.create(1, 0x55, await sha256.digest(new TextEncoder().encode(process.argv[1])))}`)";
    let node = channels
        .host
        .command("node")
        .current_dir(&node_modules())
        .args(["--input-type=module", "-e", script]);
    assert_eq!(node.arg(channels.read("resolver.odar")).run().unwrap(), cid);

    channels.follow_manual(3);
    deliver(&mut channels);
    assert!(all_get(OptRcode::SERVFAIL));
    for shrike in others
        .iter()
        .map(|(shrike, _)| shrike)
        .chain([&first.shrike])
    {
        await_status(shrike, |status| {
            status["resolvers"][0]["verdict"] == "revoked"
        });
    }
}

#[test]
fn a_channel_that_misbehaves_or_depends_on_the_resolver_is_not_believed() {
    let mut channels = Channels::new(&Namespace::new().unwrap());
    channels.follow_manual(1);
    let arpa = channels.client("arpa", "");
    for (kind, key) in [
        ("RRSIG\tPTR", RESOLVER),
        ("RRSIG\tTXT", RESOLVER),
        ("\tNSEC\t", "192.0.2.54"),
    ] {
        channels.serve_zone(|line| if line.contains(kind) { "" } else { line });
        assert!(channels.verify(&arpa, key).starts_with("invalid"), "{kind}");
    }
    for key in ["192.0.2.1", "www.example"] {
        assert!(channels.verify(&arpa, key).starts_with("unreachable"));
    }
    assert!(
        channels
            .verify(&arpa, "192.0.2.1")
            .ends_with("the resolver that is being checked")
    );

    let _web = Web::start(&channels.host, address("192.0.2.1:81"), |path| match path {
        "/moved" => b"HTTP/1.1 302 Found\r\nLocation: http://192.0.2.1:8080/index\r\n\r\n".into(),
        "/huge" => [&b"HTTP/1.1 200 OK\r\n\r\n"[..], &[b'a'; 5 << 20]].concat(),
        _ => {
            std::thread::sleep(std::time::Duration::from_secs(4));
            Vec::new()
        }
    });
    let ipfs = channels.client("ipfs", "");
    for (path, reason) in [
        (":81/moved", "no redirect"),
        (":81/huge", "more than"),
        (":81/slow", "in time"),
    ] {
        let found = channels.verify(&ipfs.replace(":8080/index", path), RESOLVER);
        assert!(
            found.starts_with("unreachable") && found.contains(reason),
            "{found}"
        );
    }
    assert!(channels.gateway.requests().is_empty());

    let cid = channels.shell("shrike odar keygen shared --secret\nshrike odar publish resolver.odar ipfs --dir www --index-key index.key --secret shared");
    assert!(channels.verify(&ipfs, RESOLVER).contains("encrypted"));
    assert!(
        channels
            .verify(&channels.client("ipfs", "ipfs-secret = 'shared'"), RESOLVER)
            .starts_with("authentic")
    );
    let request = format!(
        "GET /ipfs/{}?format=raw HTTP/1.1\nhost: 192.0.2.1:8080\naccept: application/vnd.ipld.raw",
        cid.trim()
    );
    assert_eq!(channels.gateway.requests().pop(), Some(request));
}

#[test]
fn a_revocation_covers_all_of_its_identity_and_no_other() {
    let mut channels = Channels::new(&Namespace::new().unwrap());
    channels.ledger = Some(Ledger::start(&channels.host).unwrap());
    let deliver = |verb, id, hosts: &[u8]| {
        let endpoints = Vec::from_iter(
            hosts
                .iter()
                .map(|host| format!("--endpoint 192.0.2.{host}")),
        );
        channels.to_ipfs(
            verb,
            &format!("--id odar:resolver:{id} {}", endpoints.join(" ")),
        );
        let call = channels.shell(&format!("shrike odar {verb} resolver.odar ledger"));
        assert!(channels.ledger.as_ref().unwrap().send(0, &call).unwrap());
    };
    let expect = |host, verdict| {
        for channel in ["ipfs", "ledger"] {
            let found = channels.verify(&channels.client(channel, ""), &format!("192.0.2.{host}"));
            assert!(found.starts_with(verdict), "{channel} {host} {found}");
        }
    };
    deliver("publish", "x", &[11, 12, 13]);
    deliver("publish", "x", &[11, 13]);
    expect(12, "invalid");
    deliver("publish", "y", &[13]);
    deliver("revoke", "x", &[11, 13]);
    expect(11, "revoked");
    expect(12, "revoked");
    expect(13, "authentic");
    let other_key = "shrike odar publish resolver.odar ipfs --dir www --index-key operator.key";
    assert!(
        channels
            .shell(&format!(
                "! {other_key} 2>&1\n{other_key} --replaces $(cat index.pub)"
            ))
            .contains("signed by another key")
    );
}

#[test]
fn prefer_puts_authentic_servers_first_and_holds_them_to_their_pins() {
    let setup = Setup::new(Tier::Kernel);
    let channels = Channels::new(&setup.lab.server.namespace);
    channels.follow_manual(1);
    let resolver = channels.start_resolver("");
    let keys =
        channels.client("ipfs", "") + &forwarding("prefer", &format!("'{UPSTREAM}', '{RESOLVER}'"));
    let (mut rig, old_index) = (setup.with(&keys).start(), channels.read("www/index"));
    let through_resolver = |rig: &Rig, name: &str| {
        let before = resolver.stats().unwrap().queries;
        assert_eq!(rig.ask(&query(name)).data(), [ADDRESS]);
        resolver.stats().unwrap().queries > before
    };
    assert!((0..5).all(|index| through_resolver(&rig, &format!("host{index}.example"))));

    // Neither an outage nor a restart ends a fresh result.
    channels.shell("mv www/index away");
    rig.shrike.process().terminate().unwrap();
    rig.shrike.restart(address("10.53.0.2:53")).unwrap();
    assert!(through_resolver(&rig, "outage.example"));

    let stranger = Pki::new().unwrap();
    channels.shell("mv away www/index");
    channels.to_ipfs(
        "publish",
        &format!(
            "--id {ID} --endpoint tls://{RESOLVER}#dns.example --certificate {}",
            stranger.ca.path.display()
        ),
    );
    let mut names = (0..).map(|index| format!("other{index}.example"));
    assert!(wait_until(PATIENCE, || !through_resolver(
        &rig,
        &names.next().unwrap()
    )));
    assert!(rig.shrike.log().contains("matches no pin"));

    rig.shrike.process().terminate().unwrap();
    channels.files.write("www/index", old_index).unwrap();
    rig.shrike.restart(address("10.53.0.2:53")).unwrap();
    let verify = format!(
        "odar verify {RESOLVER} -c {}",
        rig.shrike.config_path().display()
    );
    assert!(
        rig.shrike
            .cli(&verify)
            .unwrap()
            .stdout
            .contains("the index is older than one already seen")
    );
}

#[test]
fn an_id_is_sent_only_while_it_matches_and_one_that_is_returned_is_checked() {
    let setup = Setup::new(Tier::Kernel);
    let channels = Channels::new(&setup.lab.server.namespace);
    channels.follow_manual(1);
    let own = |id, keys| {
        channels.client(
            "ipfs",
            &format!("resolver-id = '{id}'\nsend-id = true\n{keys}"),
        )
    };
    let resolver = channels.start_resolver(&own(ID, ""));
    let rig = setup
        .with(&(channels.client("ipfs", "") + &forwarding("require", "'192.0.2.53'")))
        .start();
    let mut names = (0..).map(|index| format!("host{index}.example"));
    let mut sent = || {
        let name = names.next().unwrap();
        assert_eq!(rig.ask(&query(&name)).data(), [ADDRESS]);
        rig.upstream
            .requests_for(&name)
            .remove(0)
            .query
            .edns
            .unwrap()
            .options
    };
    await_status(&resolver, |status| {
        status["sending"] == true && status["alarm"].is_null()
    });
    assert_eq!(sent(), []);
    resolver
        .rewrite_config(&channels.resolver_config(&own(ID, "send-id-in-clear = true")))
        .unwrap();
    resolver.json::<Value>("reload").unwrap();
    assert_eq!(sent(), [(OPTION, ID.into())]);

    // The client keeps its fresh result, while the resolver takes on another identity.
    rig.reload("odar.ipfs-indexes = 'http://192.0.2.1:1/'");
    for (flags, alarm) in [
        (
            format!("--id {ID} --endpoint quic://{RESOLVER}"),
            "nothing listens",
        ),
        (
            format!("--id {ID} --endpoint tls://{RESOLVER} --certificate ca.pem"),
            "not among its pins",
        ),
        (
            format!("--id odar:resolver:other --endpoint {RESOLVER}"),
            "published as odar:resolver:other",
        ),
    ] {
        channels.to_ipfs("publish", &flags);
        await_status(&resolver, |status| {
            status["sending"] == false
                && status["alarm"]
                    .as_str()
                    .is_some_and(|text| text.contains(alarm))
        });
        assert_eq!(sent(), []);
    }
    resolver
        .rewrite_config(&channels.resolver_config(&own("odar:resolver:other", "")))
        .unwrap();
    resolver.json::<Value>("reload").unwrap();
    await_status(&resolver, |status| status["sending"] == true);
    assert_eq!(
        rig.ask(&edns_query("last.example")).extended_error(),
        Some(23)
    );
    assert!(resolver.log().contains("ALARM"));
}

fn a_guarded_zone_answers_only_a_bound_id(tier: Tier) {
    let setup = Setup::new(tier);
    let channels = Channels::new(&setup.lab.server.namespace);
    let flags = format!(
        "--id {ID} --endpoint {RESOLVER} --source {}",
        setup.lab.client.ipv4
    );
    channels.to_ipfs("publish", &flags);
    let zone = |name: &str, text, keys| {
        format!(
            "[[zone]]\nname = '{name}'\nfile = {:?}\n{keys}\n",
            channels
                .files
                .write(name, Zone::new(name, text).text)
                .unwrap()
        )
    };
    let zones = |keys| {
        zone("corp.example", "www A 192.0.2.80", keys)
            + &zone("pub.corp.example", "www A 192.0.2.81", "")
            + &zone("open.example", "www CNAME www.corp.example.", "")
    };
    let rig = setup
        .with(&channels.client("ipfs", ""))
        .with(&zones(""))
        .start();
    let asking =
        |name, id: &str| edns_query(name).with_edns(|edns| edns.options.push((OPTION, id.into())));
    rig.miss(&query("www.corp.example"));
    rig.reload(&zones("require-odar = true"));

    assert_eq!(
        rig.ask(&query("www.pub.corp.example")).data(),
        ["192.0.2.81"]
    );
    let [bound, other] = rig.clients();
    assert_eq!(
        bound
            .ask(&asking("www.corp.example", "unknown"))
            .unwrap()
            .rcode(),
        OptRcode::REFUSED
    );
    assert!(channels.gateway.requests().is_empty());
    for name in ["www.corp.example", "www.open.example", "none.corp.example"] {
        assert!(
            rig.miss(&asking(name, ID)).header.aa()
                && rig.tcp_client().ask(&asking(name, ID)).unwrap().header.aa()
        );
        for (client, query) in [
            (&bound, edns_query(name)),
            (&bound, asking(name, "odar:resolver:other")),
            (&other, asking(name, ID)),
        ] {
            assert_eq!(
                client.ask(&query).unwrap().extended_error(),
                Some(18),
                "{name}"
            );
        }
    }
    rig.reload(&zones("require-odar = true\nqueries-per-id = 1"));
    await_rcode(&rig, &asking("www.corp.example", ID), OptRcode::REFUSED);
    rig.reload(&zones("require-odar = true"));
    await_rcode(&rig, &asking("www.corp.example", ID), OptRcode::NOERROR);
    channels.to_ipfs("revoke", &flags);
    await_rcode(&rig, &asking("www.corp.example", ID), OptRcode::REFUSED);
}

#[test]
fn a_resolver_on_the_link_is_verified_by_its_object() {
    let setup = Setup::new(Tier::Socket)
        .with("encrypted = { dot = '10.53.0.2', name = 'dns.example' }\nmdns.advertise = true");
    let channels = Channels::new(&setup.lab.client.namespace);
    let rig = setup.start();
    let certificate = rig.shrike.state_dir().join("tls-certificate.pem");
    let config = format!(
        "[server]\nlisten = '127.0.0.1'\n[cache]\nsize = '16MiB'\n[dnssec]\nvalidate = false\n[[forward]]\ndiscover = true\nodar = 'prefer'\n{}",
        channels.client("ipfs", "")
    );
    let shrike = Shrike::start(binary(), &channels.host, &config, address("127.0.0.1:53")).unwrap();
    let client = UdpClient::connect(&channels.host, address("127.0.0.1:53")).unwrap();
    await_status(&shrike, |status| {
        status["resolvers"][0]["resolver"] == "10.53.0.2"
    });
    assert_eq!(
        client.ask(&query("www.example")).unwrap().rcode(),
        OptRcode::SERVFAIL
    );
    channels.to_ipfs(
        "publish",
        &format!(
            "--id {ID} --endpoint tls://10.53.0.2#dns.example --certificate {}",
            certificate.display()
        ),
    );
    assert!(wait_until(PATIENCE, || client
        .ask(&query("www.example"))
        .unwrap()
        .data()
        == [ADDRESS]));
}

#[test]
fn loading_refuses_what_cannot_work() {
    let channels = Channels::new(&Namespace::new().unwrap());
    let own = |keys: &str| channels.client("ipfs", &format!("resolver-id = '{ID}'\n{keys}"));
    for (config, reason) in [
        (forwarding("require", "'192.0.2.53'"), "no channel"),
        ("odar.id-option = 10".to_owned(), "COOKIE"),
        (
            "odar.ledger-nodes = 'https://node.example'".to_owned(),
            "needs odar.ledger-contract",
        ),
        (
            channels
                .client("arpa", "")
                .replace("tls://192.0.2.1#www.example", "192.0.2.1"),
            "encrypted path",
        ),
        (own(""), "add published-as"),
        (
            channels
                .client("ipfs", "")
                .replace("resolvers = '192.0.2.1'", "resolvers = '127.0.0.1'"),
            "is this daemon",
        ),
        (
            own("published-as = '192.0.2.53'") + &forwarding("off", "'192.0.2.53'"),
            "not ours to use",
        ),
    ] {
        let output = channels
            .host
            .command(binary())
            .words("check -c")
            .arg(channels.files.write("bad.toml", config).unwrap())
            .output()
            .unwrap();
        assert!(
            output.status.code() == Some(2) && output.stderr.contains(reason),
            "{output:?}"
        );
    }
}
