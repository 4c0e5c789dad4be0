//! ODAR objects and indexes, what each channel's server may send, and the saved memory.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Mutex;

use shrike_cache::{Name, Rtype, samples};
use shrike_odar::ipfs::{self, Index};
use shrike_odar::{
    Fault, Fetch, Memory, Object, Proven, Reach, Role, SigningKey, Terms, Trusted, ledger,
};

use crate::{block_on, texts};

const OBJECT: &str = include_str!("../../control/odar/tests/fixtures/object-1.txt");

/// Every server sends the same bytes.
struct Servers<'a>(&'a [u8]);

impl Reach for Servers<'_> {
    async fn proven(&self, _: &Name, _: Rtype) -> Result<Proven, Fault> {
        Ok(Proven {
            records: self.0.split(|&byte| byte == 0xff).map(Vec::from).collect(),
            until: u64::MAX,
        })
    }

    async fn addresses(&self, _: &Name) -> Result<Vec<IpAddr>, String> {
        Ok(Vec::new())
    }

    async fn fetch(&self, _: Fetch<'_>) -> Result<Vec<u8>, String> {
        Ok(self.0.into())
    }
}

/// A fuzzer cannot sign, so this does it as `docs/odar-formats.md` says.
fn signed(text: &str, context: &str, key: &SigningKey) -> String {
    let public = key.public().to_string();
    let fields = text
        .lines()
        .filter_map(|line| line.split_once(':'))
        .map(|(name, value)| (name.trim_ascii(), value.trim_ascii()));
    let fields: BTreeSet<_> = fields
        .filter(|(name, _)| !["key", "signature"].contains(name))
        .chain([("key", &*public)])
        .collect();
    let parts = [context]
        .into_iter()
        .chain(fields.iter().flat_map(|&(name, value)| [name, value]));
    let message: Vec<_> = parts
        .flat_map(|part| {
            (part.len() as u32)
                .to_be_bytes()
                .into_iter()
                .chain(part.bytes())
        })
        .collect();
    let signature: String = key
        .sign(&message)
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    fields
        .iter()
        .map(|(name, value)| format!("{name}: {value}\n"))
        .collect::<String>()
        + "signature: "
        + &signature
}

pub fn run(input: &[u8]) -> bool {
    let key: SigningKey = include_str!("../../control/odar/tests/fixtures/signing-1.key")
        .parse()
        .unwrap();
    let text = String::from_utf8_lossy(input);
    let (object, index) = (
        Object::open(signed(&text, "ODAR object", &key).as_bytes()),
        signed(&text, "ODAR index", &key),
    );
    let memory = Memory::from_file(input)
        .inspect(|memory| assert!(Memory::from_file(memory.to_file().as_bytes()).is_ok()));
    let is_index = Index::open(index.as_bytes()).is_ok();
    let terms = Terms {
        arpa: Some(samples::name("odar.test")),
        ipfs: Some(ipfs::Settings {
            indexes: vec![String::new()],
            keys: vec![key.public()],
            gateways: vec![String::new()],
            secret: None,
        }),
        ledger: Some(ledger::Settings {
            nodes: vec![String::new()],
            contract: String::new(),
        }),
        trusted: vec![Trusted {
            id: "*".to_owned(),
            keys: vec![key.public()],
        }],
        max_age: 60,
    };
    let sent = Servers(if is_index { index.as_bytes() } else { input });
    block_on(terms.look_up(
        &"192.0.2.53".parse().unwrap(),
        Role::Server,
        &sent,
        &Mutex::default(),
        crate::replies::UNIX_TIME,
    ));
    object.is_ok() || is_index || memory.is_ok() || input.starts_with(b"{\"result\"")
}

pub fn seeds() -> Vec<Vec<u8>> {
    let object: String = OBJECT.bytes().map(|byte| format!("{byte:02x}")).collect();
    let call = format!(
        r#"{{"result":"0x{:064x}{:064x}{:064x}{object}"}}"#,
        0,
        64,
        OBJECT.len()
    );
    texts([
        OBJECT,
        include_str!("../../control/odar/tests/fixtures/index-1.txt"),
        include_str!("../../control/odar/tests/fixtures/memory-1.json"),
        &call,
    ])
}
