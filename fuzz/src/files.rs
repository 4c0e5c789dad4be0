//! The files that an operator writes or downloads, and the snapshot.

use std::sync::Arc;

use ring::digest::{SHA256, SHA256_OUTPUT_LEN, digest};
use shrike::config;
use shrike::daemon::snapshot;
use shrike_cache::{Answer, Name, Question, Rtype, Source, samples};
use shrike_policy::{Inquiry, List, Policy, Role, Rules};
use shrike_resolver::dnssec::TrustAnchor;
use shrike_resolver::zonefile::Reader;
use shrike_resolver::{Resolver, RootHints, Settings, ZoneBuilder, ZoneRecord};
use tempfile::NamedTempFile;

use crate::{block_on, message, replies, texts};

const NAMES: [&str; 4] = ["a.example", "b.a.example", "c.d.example", "example"];

fn with_file<T>(bytes: &[u8], read: impl FnOnce(&std::path::Path) -> T) -> T {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    read(file.path())
}

fn questions() -> impl Iterator<Item = Question> {
    NAMES.into_iter().flat_map(|name| {
        [Rtype::A, Rtype::DS, Rtype::ANY].map(|rtype| Question {
            name: samples::name(name),
            rtype,
            checking_disabled: false,
        })
    })
}

pub fn list(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let lists = [
        (Role::Local, Rules::read_records(text.lines())),
        (Role::Block, Rules::read(&text, true)),
    ];
    assert!(
        lists
            .iter()
            .filter_map(|(_, rules)| rules.complaint())
            .all(|complaint| !complaint.contains(char::is_control))
    );
    let is_clean = lists
        .iter()
        .any(|(_, rules)| rules.count > 0 && rules.unusable == 0);
    let lists = lists.map(|(role, rules)| List {
        name: String::new(),
        role,
        groups: Vec::new(),
        rules: Arc::new(rules),
    });
    let policy = Arc::new(Policy {
        lists: lists.into(),
        ttl: 60,
        private_names: Some(Vec::new()),
    });
    for question in questions() {
        let mut inquiry = Inquiry::begin(Arc::clone(&policy), 0, question.clone(), 0);
        if inquiry.state == shrike_policy::State::Open {
            let mut answer = Answer::default();
            answer.push(samples::Sample::address("a.example", 1).build());
            inquiry.take(&answer, 0);
        }
        message::exercise(&inquiry.answer, &question.name, 0);
    }
    is_clean
}

pub fn lists() -> Vec<Vec<u8>> {
    texts([
        "# hosts\n0.0.0.0 a.example b.example # two\n::1 localhost\n",
        "! adblock\n||a.example^$important\n@@||b.a.example^\n*.d.example\n.e.example\n",
        "$TTL 60\n@ SOA a b 1 1 1 1 1\na.example CNAME .\n*.a.example CNAME *.garden.example.\n24.0.2.0.192.rpz-ip CNAME rpz-drop.\n48.zz.db8.2001.rpz-ip A 192.0.2.9\n",
        "a.example 60 CNAME c.d.example\n*.d.example A 10.0.0.1\nexample HTTPS 1 . alpn=h2 ipv4hint=10.0.0.1\n",
    ])
}

pub fn anchor(input: &[u8]) -> bool {
    TrustAnchor::read_all(&String::from_utf8_lossy(input), replies::UNIX_TIME).is_ok()
}

pub fn anchors() -> Vec<Vec<u8>> {
    let (digest, key) = ("ab".repeat(32), "A".repeat(43) + "=");
    texts([
        &format!(
            ". 300 IN DS 1 8 2 {digest}\na. DNSKEY ( 257 3 15\n {key} ) ;;state=2 [ VALID ]\n"
        ),
        &format!(
            "trust-anchors {{ // two\n . initial-ds 1 8 2 \"{digest}\"; /* and */ \"a.\" static-key 257 3 15 \"{key}\"; }};"
        ),
        &format!(
            "<TrustAnchor><Zone>.</Zone><KeyDigest validFrom=\"2017-02-02T00:00:00+00:00\"><KeyTag>1</KeyTag><Algorithm>8</Algorithm><DigestType>2</DigestType><Digest>{digest}</Digest></KeyDigest></TrustAnchor>"
        ),
    ])
}

/// As a hints file, a zone file, and a message of a transfer.
pub fn zone(input: &[u8]) -> bool {
    let (text, origin) = (String::from_utf8_lossy(input), samples::name("example"));
    let (is_hints, mut builder) = (
        RootHints::read(&text).is_ok(),
        ZoneBuilder::new(origin.clone(), Source::Zone, 0),
    );
    let is_read = match ZoneRecord::in_answer(input).filter(|records| !records.is_empty()) {
        Some(records) => records
            .into_iter()
            .all(|record| builder.add(record).is_ok()),
        None => Reader::new(&text, origin)
            .records()
            .all(|record| record.and_then(|record| builder.add_text(record)).is_ok()),
    };
    let Some(zone) = builder.finish().ok().filter(|_| is_read) else {
        return is_hints;
    };
    block_on(async {
        let resolver = replies::resolver(0, Vec::new()).0;
        resolver.reconfigure(Settings {
            zones: vec![Arc::new(zone)],
            special_use: false,
            ..Settings::clone(&resolver.settings())
        });
        questions().for_each(|question| ask_local(&resolver, question));
    });
    true
}

fn ask_local(resolver: &Arc<Resolver<replies::Script>>, question: Question) {
    let (name, asker) = (
        question.name.clone(),
        shrike_resolver::Asker {
            address: [10, 0, 0, 1].into(),
            recursive: false,
            adotd: None,
        },
    );
    resolver.resolve(question, asker, move |outcome| {
        outcome
            .answer()
            .inspect(|answer| message::exercise(answer, &name, 0));
    });
}

pub fn zones() -> Vec<Vec<u8>> {
    let zone = "$ORIGIN example.\n$TTL 1h\n@ SOA ns admin ( 1 1h 10m\n 1d 5m ) ; note\n NS ns\nns A 192.0.2.1\n AAAA 2001:db8::1\na MX 1 ns\n TXT \"x\\032y\" z\n NSEC d MX TXT\n*.a CNAME ns\nd DNAME a\ne NS ns.e\n DS 1 8 1 ( 0123456789012345678901234567890123456789 )\nf SVCB 1 . alpn=h2 port=1\n SRV 1 1 1 ns\n CAA 0 issue \"x\"\n TYPE999 \\# 1 00\n";
    let mut seeds = texts([zone, ". 3600 NS a.root.\na.root. A 192.0.2.1\n"]);
    seeds.push(message::build(
        0x8400,
        Some(("example.", Rtype::AXFR)),
        [zone, "", ""],
    ));
    seeds
}

/// The checksum is added here, since a fuzzer cannot make it.
pub fn snapshot(input: &[u8]) -> bool {
    block_on(async {
        let (resolver, cache) = replies::resolver(0, Vec::new());
        // With the digest of these settings in each entry, it is taken.
        let (mut file, mut at) = (input.to_vec(), 32);
        let context = resolver.contexts().of(&Name::root(), Rtype::A).unwrap_or(0);
        while let Some((length, digest)) =
            file.get_mut(at..at + 12).map(|head| head.split_at_mut(4))
        {
            digest.copy_from_slice(&context.to_be_bytes());
            at += 4 + u32::from_be_bytes(length.try_into().unwrap()).max(8) as usize;
        }
        file.extend(digest(&SHA256, &file).as_ref());
        let restored = with_file(&file, |path| snapshot::restore(path, &resolver));
        for entry in cache.entries() {
            let question = Question {
                name: entry.name(),
                rtype: entry.rtype(),
                checking_disabled: entry.is_cd_only(),
            };
            resolver
                .fresh(&question)
                .inspect(|answer| message::exercise(answer, &question.name, 1000));
            entry.export(1000, replies::UNIX_TIME, &mut Vec::new());
        }
        restored.is_ok_and(|restored| restored.taken > 0)
    })
}

pub fn snapshots() -> Vec<Vec<u8>> {
    let frozen = include_bytes!("../../control/daemon/tests/fixtures/cache-1");
    vec![frozen[..frozen.len() - SHA256_OUTPUT_LEN].into()]
}

pub fn config(input: &[u8]) -> bool {
    let config = with_file(input, |path| {
        config::Source {
            file: Some(path.into()),
            ..config::Source::default()
        }
        .load()
    });
    config.map(|config| config.warnings()).is_ok()
}

pub fn configs() -> Vec<Vec<u8>> {
    let pin = "ab".repeat(32);
    texts([
        "[server]\nlisten = ['192.0.2.2:53', '[2001:db8::2]']\nallow = '192.0.2.0/24'\n[cache]\nsize = '64MiB'\nmax-ttl = '1h'\n[rate-limit]\nper-second = 100\nburst = 50\n",
        &format!(
            "[[forward]]\nzone = 'a.example'\nservers = ['192.0.2.53:5353', 'https://dns.example/q{{?dns}}#a.example']\npins = '{pin}'\n[adot]\nmode = 'always'\n"
        ),
        "[[group]]\nname = 'a'\nnetworks = '10.0.0.0/8'\n[[block]]\nnames = 'a.example'\ngroups = 'a'\n[[local]]\nrecords = '10.0.0.1 b.lan'\n[[zone]]\nname = 'z'\nprimaries = '192.0.2.9'\n",
    ])
}
