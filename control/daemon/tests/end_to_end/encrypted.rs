//! The DoT, DoH and DoQ listeners, as other people's clients see them.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use domain::base::Rtype;
use domain::base::iana::OptRcode;
use domain::utils::{base16, base64};
use serde_json::Value;
use shrike_bench::lab::{Certificate, Cmd, DnsperfReport, Message, Pki, Scratch, wait_until};

use crate::rig::{PATIENCE, Rig, Setup, Tier, edns_query, query};
use crate::world::ADDRESS;

const LISTENERS: &str = "encrypted = { dot = '10.53.0.2', doh = '10.53.0.2', doq = '10.53.0.2' }";

pub fn presenting(setup: Setup, certificate: &Certificate) -> Setup {
    let Certificate { path, key } = certificate;
    setup.with(LISTENERS).with(&format!(
        "encrypted = {{ certificate = {path:?}, key = {key:?} }}"
    ))
}

fn start(keys: &str) -> (Rig, Pki) {
    let pki = Pki::new().unwrap();
    let setup = presenting(Setup::new(Tier::Kernel), &pki.issue("dns.example").unwrap());
    (setup.with(keys).start(), pki)
}

fn client(rig: &Rig, program: &str) -> Cmd {
    rig.lab.client.namespace.command(program)
}

/// Over QUIC, kdig 3.2 forgets these flags, and crashes if they follow `+quic`. aioquic verifies there.
fn verifying(rig: &Rig, pki: &Pki, program: &str, words: &str) -> String {
    let trust = format!(
        "@10.53.0.2 +tls-ca={} +tls-hostname=dns.example",
        pki.ca.path.display()
    );
    client(rig, program)
        .words(&trust)
        .words(words)
        .run()
        .unwrap()
}

fn aioquic(rig: &Rig, pki: &Pki, case: &str, query: &[u8]) -> String {
    const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
    let python = client(rig, &format!("{ROOT}/.venv/bin/python"));
    let python = python.arg(format!("{ROOT}/control/daemon/tests/peers/quic_client.py"));
    let port = if case.starts_with("h3") { "443" } else { "853" };
    let python = python.args(["10.53.0.2", port]).arg(&pki.ca.path);
    python
        .args([case, &base16::encode_string(query)])
        .run()
        .unwrap()
        .trim()
        .to_owned()
}

fn without_id(query: Message) -> Vec<u8> {
    query.with_header(|header| header.set_id(0)).to_bytes()
}

#[test]
fn kdig_and_dig_get_padded_answers_from_the_one_cache() {
    let (rig, pki) = start("");
    for (program, transport) in [
        ("kdig", "+tls"),
        ("kdig", "+https"),
        ("kdig", "+https +https-get"),
        ("kdig", "+quic"),
        ("dig", "+tls"),
        ("dig", "+https"),
        ("dig", "+https-get"),
    ] {
        let text = verifying(
            &rig,
            &pki,
            program,
            &format!("{transport} +edns www.example"),
        );
        assert!(text.contains(ADDRESS) && text.contains(" 468"), "{text}");
    }
    assert_eq!(
        rig.hit(&rig.client(), &query("www.example")).data(),
        [ADDRESS]
    );
    assert_eq!(rig.fetches("www.example"), 1);
    let long = verifying(&rig, &pki, "kdig", "+quic +short size-20000.example TXT");
    assert_eq!(
        long.lines().filter(|line| line.starts_with('"')).count(),
        200
    );
}

#[test]
fn dnsperf_loses_nothing_while_the_certificate_is_swapped() {
    let ((rig, _pki), files) = (start(""), Scratch::new().unwrap());
    let names: String = (0..200).map(|n| format!("host{n}.example A\n")).collect();
    let names = files.write("names", names).unwrap();
    let runs = ["dot", "doh"].map(|mode| {
        let dnsperf = client(&rig, "dnsperf")
            .words("-s 10.53.0.2 -l 2 -Q 1000 -t 20 -m")
            .arg(mode);
        dnsperf.arg("-d").arg(&names).spawn().unwrap()
    });
    assert!(wait_until(PATIENCE, || rig
        .shrike
        .json::<Value>("status")
        .unwrap()["tcp-connections"]
        == 2));
    let other = Pki::new().unwrap();
    let renewed = other.issue("dns.example").unwrap();
    rig.shrike
        .rewrite_config(&presenting(rig.setup.clone(), &renewed).text())
        .unwrap();
    rig.cli("reload");
    for mut run in runs {
        run.wait().unwrap();
        let report: DnsperfReport = run.log().parse().unwrap();
        let has_stayed = run
            .log()
            .lines()
            .any(|line| line.split_whitespace().eq(["Reconnections:", "0"]));
        assert!(
            report.lost == 0 && report.noerror > 0 && has_stayed,
            "{}",
            run.log()
        );
    }
    assert!(verifying(&rig, &other, "kdig", "+tls www.example").contains(ADDRESS));
    assert!(aioquic(&rig, &other, "doq", &without_id(query("www.example"))).starts_with("doq "));
}

#[test]
fn curl_gets_the_lifetime_of_an_answer_and_the_right_status_for_a_mistake() {
    let ((rig, pki), files) = (start(""), Scratch::new().unwrap());
    let message = without_id(query("ttl-1000.example"));
    let text = base64::encode_string(&message)
        .replace('+', "-")
        .replace('/', "_")
        .replace('=', "");
    files.write("query", &message).unwrap();
    files.write("large", [0; 5000]).unwrap();
    let post = "-H content-type:application/dns-message --data-binary";
    for (path, flags, expected) in [
        (
            format!("dns-query?a=b&dns={text}"),
            String::new(),
            "200 max-age=",
        ),
        ("dns-query".into(), format!("{post} @query"), "200 max-age="),
        ("other".into(), format!("{post} @query"), "404 "),
        ("dns-query".into(), String::new(), "400 "),
        ("dns-query?dns=!".into(), String::new(), "400 "),
        ("dns-query".into(), format!("{post} short"), "400 "),
        ("dns-query".into(), "-X PUT".into(), "405 "),
        (
            format!("dns-query?dns={text}"),
            "-H accept:text/html".into(),
            "406 ",
        ),
        ("dns-query".into(), format!("{post} @large"), "413 "),
        (
            format!("dns-query?dns={}", "A".repeat(6000)),
            String::new(),
            "414 ",
        ),
        ("dns-query".into(), "--data-binary @query".into(), "415 "),
    ] {
        let curl = client(&rig, "curl")
            .words("-sS --noproxy * --resolve dns.example:443:10.53.0.2 -o reply --cacert");
        let curl = curl
            .arg(&pki.ca.path)
            .args(["-w", "%{http_code} %header{cache-control}"]);
        let curl = curl
            .words(&flags)
            .arg(format!("https://dns.example/{path}"));
        let printed = curl.current_dir(files.path()).output().unwrap().stdout;
        let rest = printed
            .strip_prefix(expected)
            .unwrap_or_else(|| panic!("{flags}: {printed}"));
        if !rest.is_empty() {
            let reply = Message::parse(&fs::read(files.path().join("reply")).unwrap()).unwrap();
            assert_eq!(reply.answer[0].ttl().as_secs().to_string(), rest);
        }
    }
}

#[test]
fn aioquic_gets_answers_over_http3_and_doq_and_the_right_error_for_a_mistake() {
    let (rig, pki) = start("");
    let ask = |case: &str, query: &[u8]| aioquic(&rig, &pki, case, query);
    let good = without_id(edns_query("www.example"));
    for (case, start) in [("h3-get", "200 "), ("h3-post", "200 "), ("doq", "doq 01d4")] {
        let printed = ask(case, &good);
        let reply: Vec<u8> = base16::decode(printed.strip_prefix(start).expect(&printed)).unwrap();
        assert_eq!(Message::parse(&reply).unwrap().data(), [ADDRESS]);
    }
    let numbered = query("www.example")
        .with_header(|header| header.set_id(1))
        .to_bytes();
    let keepalive = without_id(
        query("www.example").with_edns(|edns| edns.options.push((11.into(), Vec::new()))),
    );
    for (case, query, expected) in [
        ("h3-path", &good, "404"),
        ("h3-empty", &good, "400"),
        ("doq", &numbered, "closed 2"),
        ("doq", &keepalive, "closed 2"),
        ("doq-two", &good, "closed 2"),
        ("doq-short", &good, "closed 2"),
        ("doq-resets", &good, "closed 4"),
    ] {
        assert_eq!(ask(case, query), expected, "{case}");
    }
    // The refusal and the end of the connection race each other.
    assert!(["400", "closed 258"].contains(&&*ask("h3-endless", &good)));
}

#[test]
fn a_session_resumes() {
    let ((rig, _pki), files) = (start(""), Scratch::new().unwrap());
    let connect = |flag| {
        let openssl = client(&rig, "openssl").words("s_client -connect 10.53.0.2:853 -tls1_2");
        openssl
            .args([flag, "session"])
            .current_dir(files.path())
            .output()
            .unwrap()
            .stdout
    };
    assert!(
        connect("-sess_out").contains("New, TLS") && connect("-sess_in").contains("Reused, TLS")
    );
}

#[test]
fn the_access_list_holds_on_every_transport() {
    let (rig, pki) = start("server.allow = ['192.0.2.0/24']");
    for transport in ["+tls", "+https", "+quic"] {
        let text = verifying(&rig, &pki, "kdig", &format!("{transport} www.example"));
        assert!(text.contains("status: REFUSED"), "{text}");
    }
    assert!(rig.upstream.requests().is_empty());
}

#[test]
fn silent_clients_lock_no_one_out_and_are_closed() {
    let (rig, pki) = start("server = { tcp-connections = 8, tcp-idle-timeout = '3s' }");
    let connect = |port| {
        let mut stream = rig
            .lab
            .client
            .namespace
            .run(|| TcpStream::connect(("10.53.0.2", port)))
            .unwrap();
        stream.write_all(&[22, 3, 1]).unwrap();
        stream
    };
    let silent: Vec<_> = [853, 443].repeat(10).into_iter().map(connect).collect();
    for transport in ["+tls", "+https", "+quic"] {
        assert!(
            verifying(&rig, &pki, "kdig", &format!("{transport} www.example")).contains(ADDRESS)
        );
    }
    for mut stream in silent {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let end = stream.read_to_end(&mut Vec::new());
        assert!(
            end.is_ok()
                || end.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionReset)
        );
    }
}

#[test]
fn without_a_certificate_one_is_made_and_kept() {
    let mut rig = Setup::new(Tier::Kernel)
        .with(LISTENERS)
        .with("encrypted.name = 'dns.example'")
        .start();
    let fingerprint =
        |rig: &Rig| rig.shrike.json::<Value>("status").unwrap()["encrypted"]["fingerprint"].clone();
    let (first, state) = (fingerprint(&rig), rig.shrike.state_dir());
    assert_eq!(
        state
            .join("tls-key.pem")
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    let trust = format!(
        "+tls-ca={} +tls-hostname=dns.example",
        state.join("tls-certificate.pem").display()
    );
    assert!(
        client(&rig, "kdig")
            .words(&trust)
            .words("@10.53.0.2 www.example")
            .run()
            .unwrap()
            .contains(ADDRESS)
    );

    let restart = |rig: &mut Rig| {
        rig.shrike.process().terminate().unwrap();
        rig.shrike.restart(rig.addresses()[0]).unwrap();
    };
    restart(&mut rig);
    assert_eq!(fingerprint(&rig), first);
    fs::write(state.join("tls-key.pem"), "damaged").unwrap();
    restart(&mut rig);
    assert!(fingerprint(&rig) != first && state.join("tls-key.pem.damaged-1").exists());
}

#[test]
fn check_and_reload_catch_a_key_that_does_not_match() {
    let (rig, pki) = start("");
    let mixed = Certificate {
        key: pki.ca.key.clone(),
        ..pki.issue("dns.example").unwrap()
    };
    rig.shrike
        .rewrite_config(&presenting(rig.setup.clone(), &mixed).text())
        .unwrap();
    for command in [
        &format!("check -c {}", rig.shrike.config_path().display()),
        "reload",
    ] {
        let output = rig.shrike.cli(command).unwrap();
        assert!(
            output.status.code() == Some(2) && output.stderr.contains("does not match"),
            "{output:?}"
        );
    }
    assert!(verifying(&rig, &pki, "kdig", "+tls www.example").contains(ADDRESS));
}

#[test]
fn ddr_and_resinfo_describe_the_listeners_with_authority_on_the_kernel_tier() {
    let (rig, _pki) = start("");
    let text = client(&rig, "dig")
        .words("@10.53.0.2 +short _dns.resolver.arpa SVCB")
        .run()
        .unwrap();
    for part in [
        "dns.example. alpn=\"dot\"",
        "h2,h3",
        "doq",
        "ipv4hint=10.53.0.2",
        "/dns-query{?dns}",
    ] {
        assert!(text.contains(part), "{text}");
    }
    for name in ["resolver.arpa", "dns.example"] {
        let query =
            Message::query(name, Rtype::from_int(261)).with_header(|header| header.set_rd(false));
        for reply in [rig.miss(&query), rig.hit(&rig.client(), &query)] {
            assert!(reply.header.aa() && reply.rcode() == OptRcode::NOERROR);
            assert!(
                reply
                    .to_bytes()
                    .windows(8)
                    .any(|bytes| bytes == b"qnamemin")
            );
        }
    }
    assert!(rig.upstream.requests().is_empty());
    assert_eq!(rig.miss(&query("dns.example")).data(), [ADDRESS]);
}
