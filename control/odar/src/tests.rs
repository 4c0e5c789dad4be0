//! Objects, and each refusal on each channel.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Mutex;

use data_encoding::HEXLOWER;
use futures_util::FutureExt;
use proptest::prelude::*;
use shrike_cache::{Name, Rtype};

use crate::ipfs::Index;
use crate::*;

const NOW: u64 = 1_800_000_000;
const OBJECT: &str = include_str!("../tests/fixtures/object-1.txt");
const CHANNELS: [Channel; 3] = [Channel::Arpa, Channel::Ipfs, Channel::Ledger];

fn signer(seed: u8) -> SigningKey {
    format!("odar-signing-key-1 {}", HEXLOWER.encode(&[seed; 32]))
        .parse()
        .unwrap()
}

fn secret() -> Secret {
    include_str!("../tests/fixtures/secret-1.key")
        .parse()
        .unwrap()
}

fn claims() -> Claims {
    Claims {
        id: "odar:resolver:example-1".to_owned(),
        operator: "Example Resolver Operator".to_owned(),
        bound: ["192.0.2.53", "2001:db8::53", "dns.example"]
            .map(|key| key.parse().unwrap())
            .into(),
        sources: vec![[192, 0, 2, 54].into()],
        endpoints: vec![
            "192.0.2.53:53".to_owned(),
            "tls://192.0.2.53:853#dns.example".to_owned(),
        ],
        alpn: vec!["dot".to_owned()],
        pins: vec![[0xab; 32]],
        issued: NOW,
        expires: NOW + 86_400,
        serial: 7,
        is_revoked: false,
    }
}

fn index(block: &[u8]) -> Index {
    let entries =
        ["192.0.2.53", "192.0.2.54", "dns.example"].map(|key| (key.to_owned(), ipfs::cid(block)));
    Index {
        entries: entries.into(),
        issued: NOW,
        expires: NOW + 3600,
        serial: 1,
        ..Index::default()
    }
}

fn terms(channels: &[Channel]) -> Terms {
    let urls = |urls: [&str; 2]| urls.map(str::to_owned).into();
    Terms {
        arpa: channels
            .contains(&Channel::Arpa)
            .then(|| "odar.example".parse().unwrap()),
        ipfs: channels.contains(&Channel::Ipfs).then(|| ipfs::Settings {
            indexes: urls(["dead", "index"]),
            keys: vec![signer(9).public()],
            gateways: urls(["dead", "gateway"]),
            secret: Some(secret()),
        }),
        ledger: channels
            .contains(&Channel::Ledger)
            .then(|| ledger::Settings {
                nodes: urls(["node", "other-node"]),
                contract: "0x0".to_owned(),
            }),
        trusted: vec![Trusted {
            id: "odar:resolver:example-*".to_owned(),
            keys: vec![signer(1).public(), signer(2).public()],
        }],
        max_age: 7200,
    }
}

/// Channels that have one object under every key.
struct Published {
    text: String,
    is_revoked: bool,
    web: HashMap<&'static str, Vec<u8>>,
}

impl Published {
    fn new(text: &str, is_revoked: bool) -> Self {
        let mut index = index(text.as_bytes());
        index
            .revoked
            .extend(is_revoked.then(|| ipfs::cid(text.as_bytes())));
        let result = format!(
            r#"{{"result": "0x{:064x}{:064x}{:064x}{}"}}"#,
            u8::from(is_revoked),
            64,
            text.len(),
            HEXLOWER.encode(text.as_bytes())
        );
        let web = [
            ("index", index.sign(&signer(9))),
            ("gateway", text.to_owned()),
            ("node", result.clone()),
            ("other-node", result),
        ];
        Self {
            text: text.to_owned(),
            is_revoked,
            web: web.map(|(url, body)| (url, body.into())).into(),
        }
    }

    fn of(change: impl FnOnce(&mut Claims)) -> Self {
        let mut claims = claims();
        change(&mut claims);
        Self::new(&claims.sign(&signer(1)).unwrap().text, false)
    }

    fn with(mut self, url: &'static str, body: impl Into<Vec<u8>>) -> Self {
        self.web.insert(url, body.into());
        self
    }

    fn look_up(&self, terms: &Terms, key: &str, memory: &Mutex<Memory>) -> Vec<Standing> {
        terms
            .look_up(&key.parse().unwrap(), Role::Server, self, memory, NOW)
            .now_or_never()
            .unwrap()
    }

    #[track_caller]
    fn gives(&self, channels: &[Channel], verdict: Verdict, reason: &str) {
        for &channel in channels {
            for key in ["192.0.2.53", "DNS.example."] {
                let found = self
                    .look_up(&terms(&[channel]), key, &Mutex::default())
                    .remove(0);
                assert!(
                    found.verdict == verdict && found.reason.contains(reason),
                    "{found:?}"
                );
            }
        }
    }
}

impl Reach for Published {
    async fn proven(&self, name: &Name, rtype: Rtype) -> Result<Proven, Fault> {
        let record = match (rtype, name.first_label()) {
            (Rtype::PTR, _) => Some(b"\x01a\x04odar\x07example\0".to_vec()),
            (_, b"_revoked") => self.is_revoked.then(Vec::new),
            _ => Some(
                self.text
                    .as_bytes()
                    .chunks(255)
                    .flat_map(|chunk| [&[chunk.len() as u8], chunk].concat())
                    .collect(),
            ),
        };
        Ok(Proven {
            records: record.into_iter().collect(),
            until: NOW + 60,
        })
    }

    async fn addresses(&self, _: &Name) -> Result<Vec<IpAddr>, String> {
        Ok(vec![[192, 0, 2, 53].into()])
    }

    async fn fetch(&self, fetch: Fetch<'_>) -> Result<Vec<u8>, String> {
        self.web
            .get(fetch.url)
            .cloned()
            .ok_or_else(|| "refused".to_owned())
    }
}

#[test]
fn the_frozen_files_open_and_are_what_signing_gives() {
    let (key, object) = (
        include_str!("../tests/fixtures/signing-1.key")
            .parse::<SigningKey>()
            .unwrap(),
        Object::open(OBJECT.as_bytes()).unwrap(),
    );
    assert_eq!(
        (&object.claims, &*claims().sign(&key).unwrap().text),
        (&claims(), OBJECT)
    );
    let (block, frozen) = (
        ipfs::block(&object, Some(&secret())),
        include_str!("../tests/fixtures/index-1.txt"),
    );
    assert_eq!(index(&block).sign(&signer(9)), frozen);
    let sealed = Published::new(OBJECT, false)
        .with("index", frozen)
        .with("gateway", block);
    sealed.gives(&[Channel::Ipfs], Verdict::Authentic, "signed by");
    let mut terms = terms(&[Channel::Ipfs]);
    terms.ipfs.as_mut().unwrap().secret = Some(Secret::random());
    assert!(
        sealed.look_up(&terms, "dns.example", &Mutex::default())[0]
            .reason
            .contains("another secret")
    );
    assert!(include_str!("../../../docs/odar-formats.md").contains(OBJECT));
}

#[test]
fn an_object_is_refused_for_its_time_its_key_or_its_binding() {
    Published::new(&format!("\u{feff}{}", OBJECT.replace('\n', "\r\n")), false).gives(
        &CHANNELS,
        Verdict::Authentic,
        "",
    );
    Published::new(&claims().sign(&signer(2)).unwrap().text, false).gives(
        &CHANNELS,
        Verdict::Authentic,
        "",
    );
    for (published, reason) in [
        (Published::of(|claims| claims.expires = NOW), "expired"),
        (
            Published::of(|claims| claims.issued = NOW + 301),
            "from the future",
        ),
        (
            Published::of(|claims| claims.id = "odar:resolver:other".to_owned()),
            "not trusted",
        ),
        (
            Published::new(&claims().sign(&signer(3)).unwrap().text, false),
            "not trusted",
        ),
        (Published::of(|claims| claims.bound.clear()), "not bound"),
        (
            Published::new(OBJECT.split("signature").next().unwrap(), false),
            "not signed",
        ),
        (
            Published::new(&index(b"").sign(&signer(1)), false),
            "signature does not match",
        ),
    ] {
        published.gives(&CHANNELS, Verdict::Invalid, reason);
    }
    let as_server =
        Published::new(OBJECT, false).look_up(&terms(&CHANNELS), "192.0.2.54", &Mutex::default());
    assert_eq!(as_server[0].verdict, Verdict::Invalid);
}

#[test]
fn an_unknown_field_is_refused_in_the_reverse_zone_or_if_it_is_mandatory() {
    let mut document = claims().document();
    document.add("colour", ["grey"]);
    let optional = Published::new(&document.clone().seal(object::CONTEXT, &signer(1)), false);
    optional.gives(&CHANNELS[..1], Verdict::Invalid, "colour");
    optional.gives(&CHANNELS[1..], Verdict::Authentic, "");
    document.add("mandatory", ["colour"]);
    Published::new(&document.seal(object::CONTEXT, &signer(1)), false).gives(
        &CHANNELS,
        Verdict::Invalid,
        "mandatory",
    );
}

#[test]
fn a_wrong_index_block_or_node_is_not_believed() {
    let sound = || Published::new(OBJECT, false);
    let index = |change: fn(&mut Index), seed| {
        let mut index = index(OBJECT.as_bytes());
        change(&mut index);
        sound().with("index", index.sign(&signer(seed)))
    };
    index(|_| {}, 1).gives(&[Channel::Ipfs], Verdict::Invalid, "ipfs-index-keys");
    index(|index| index.expires = NOW, 9).gives(&[Channel::Ipfs], Verdict::Invalid, "expired");
    index(|index| index.entries.clear(), 9).gives(&[Channel::Ipfs], Verdict::NonePublished, "");
    let changed = || sound().with("gateway", format!("{OBJECT}\n"));
    changed().gives(&[Channel::Ipfs], Verdict::Invalid, "does not match its CID");
    changed()
        .with("dead", OBJECT)
        .gives(&[Channel::Ipfs], Verdict::Authentic, "");
    let revoking = Published::new(OBJECT, true).web["node"].clone();
    sound()
        .with("node", revoking)
        .gives(&[Channel::Ledger], Verdict::Invalid, "disagree");
    sound().with("node", r#"{"result": "0x"}"#).gives(
        &[Channel::Ledger],
        Verdict::Unreachable,
        "no registry",
    );
}

#[test]
fn neither_an_older_object_nor_a_revoked_one_comes_back_after_a_restart() {
    Published::of(|claims| claims.is_revoked = true).gives(&CHANNELS, Verdict::Revoked, "operator");
    Published::new(OBJECT, true).gives(&CHANNELS, Verdict::Revoked, "channel");
    let (mut terms, memory) = (terms(&CHANNELS), Mutex::default());
    Published::new(OBJECT, true).look_up(&terms, "dns.example", &memory);
    let memory =
        Mutex::new(Memory::from_file(memory.lock().unwrap().to_file().as_bytes()).unwrap());
    let verdict = |published: Published, terms: &Terms| {
        published.look_up(terms, "dns.example", &memory)[0].verdict
    };
    assert_eq!(
        verdict(Published::new(OBJECT, false), &terms),
        Verdict::Invalid
    );
    assert_eq!(
        verdict(Published::of(|claims| claims.serial = u64::MAX), &terms),
        Verdict::Authentic
    );
    let rotated = || Published::new(&claims().sign(&signer(2)).unwrap().text, false);
    assert_eq!(verdict(rotated(), &terms), Verdict::Invalid);
    terms.trusted[0].keys.remove(0);
    assert_eq!(verdict(rotated(), &terms), Verdict::Authentic);
}

#[test]
fn an_outage_ends_neither_a_fresh_result_nor_a_revocation() {
    let frozen = include_str!("../tests/fixtures/memory-1.json");
    let memory = Memory::from_file(frozen.as_bytes()).unwrap();
    assert_eq!(memory.to_file(), frozen);
    let silence = Published {
        web: HashMap::new(),
        ..Published::new(OBJECT, false)
    }
    .look_up(&terms(&[Channel::Ipfs]), "dns.example", &Mutex::default());
    let after = |key: &str, now| {
        Standing::after(
            memory.standings.get(&key.parse().unwrap()).cloned(),
            silence.clone(),
            now,
        )
        .unwrap()
        .verdict
    };
    assert_eq!(
        [
            after("dns.example", NOW + 3599),
            after("dns.example", NOW + 3600),
            after("192.0.2.9", u64::MAX)
        ],
        [Verdict::Authentic, Verdict::Unreachable, Verdict::Revoked]
    );
}

#[test]
fn junk_ends_no_fresh_result_and_silence_hides_no_revocation() {
    let sound = || Published::new(OBJECT, false);
    let after = |channels: &[Channel], steps: [Published; 2]| {
        let step = |old, new: Published| {
            Standing::after(
                old,
                new.look_up(&terms(channels), "dns.example", &Mutex::default()),
                NOW,
            )
        };
        steps.into_iter().fold(None, step).unwrap().verdict
    };
    for url in ["index", "gateway"] {
        assert_eq!(
            after(&[Channel::Ipfs], [sound(), sound().with(url, "<html>")]),
            Verdict::Authentic
        );
    }
    let revoked = || Published::new(OBJECT, true);
    assert_eq!(
        after(&[Channel::Ledger], [sound(), revoked().with("node", "")]),
        Verdict::Invalid
    );
    let on_ipfs_alone = || {
        sound()
            .with("index", revoked().web["index"].clone())
            .with("gateway", "")
    };
    assert_eq!(
        after(&CHANNELS[1..], [on_ipfs_alone(), sound().with("index", "")]),
        Verdict::Revoked
    );
}

proptest! {
    #[test]
    fn changing_adding_or_dropping_any_field_breaks_the_signature(line: prop::sample::Index, place: prop::sample::Index, new in "[a-z0-9]", how in 0..4) {
        let mut lines: Vec<_> = OBJECT.lines().map(str::to_owned).collect();
        let at = line.index(lines.len());
        let column = place.index(lines[at].len());
        match how {
            0 => drop(lines.remove(at)),
            1 => lines.push(format!("{}{new}", lines[at])),
            2 => lines[at].insert_str(column, &new),
            _ => lines[at].replace_range(column..=column, &new),
        }
        let text = lines.join("\n") + "\n";
        prop_assert_eq!(Object::open(text.as_bytes()).is_ok(), text == OBJECT);
    }
}
