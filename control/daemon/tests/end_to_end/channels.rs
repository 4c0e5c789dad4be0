//! ODAR's channels and an operator's directory, as the walk-through in the manual has them.

use std::fs;
use std::net::SocketAddr;

use serde_json::Value;
use shrike_bench::lab::{
    Certificate, Ledger, Namespace, Nsd, NsdSettings, Pki, Process, Scratch, Shrike, Web, Zone,
    ZoneKey,
};

use crate::internet::ECDSA;
use crate::rig::{UPSTREAM, binary};

const MANUAL: &str = include_str!("../../../../docs/odar.md");
pub const ID: &str = "odar:resolver:example-1";
pub const RESOLVER: &str = "192.0.2.53";

pub fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

pub struct Channels {
    pub files: Scratch,
    pub host: Namespace,
    _pki: Pki,
    pub gateway: Web,
    pub ledger: Option<Ledger>,
    resolver: Certificate,
    web: Certificate,
    key: ZoneKey,
    nsd: Option<Nsd>,
}

impl Channels {
    /// Starts the gateway, makes the operator's keys, and signs the object.
    pub fn new(host: &Namespace) -> Self {
        let (files, pki, key) = (
            Scratch::new().unwrap(),
            Pki::new().unwrap(),
            ZoneKey::new("odar.example", ECDSA).unwrap(),
        );
        for address in ["192.0.2.1", RESOLVER] {
            host.ip(&format!("address add {address}/32 dev lo"))
                .unwrap();
        }
        let [resolver, web] = ["dns.example", "www.example"].map(|name| pki.issue(name).unwrap());
        for (from, to) in [(&resolver.path, "cert.pem"), (&pki.ca.path, "ca.pem")] {
            fs::copy(from, files.path().join(to)).unwrap();
        }
        files.write("odar.example.ds", key.ds().unwrap()).unwrap();
        let gateway =
            Web::gateway(host, address("192.0.2.1:8080"), &files.path().join("www")).unwrap();
        let channels = Self {
            files,
            host: host.clone(),
            _pki: pki,
            gateway,
            ledger: None,
            resolver,
            web,
            key,
            nsd: None,
        };
        channels.follow_manual(0);
        channels
    }

    /// Runs one of the manual's blocks of commands.
    pub fn follow_manual(&self, block: usize) -> String {
        self.shell(
            MANUAL
                .split("```sh\n")
                .nth(block + 1)
                .unwrap()
                .split("```")
                .next()
                .unwrap(),
        )
    }

    pub fn shell(&self, script: &str) -> String {
        let (shell, directory) = (
            self.host.command("sh").current_dir(self.files.path()),
            binary().parent().unwrap().display(),
        );
        let shell = shell.env(
            "CONTRACT",
            self.ledger.as_ref().map_or("", |ledger| &ledger.contract),
        );
        shell
            .arg("-ec")
            .arg(format!("PATH={directory}:$PATH\n{script}"))
            .run()
            .unwrap()
    }

    pub fn read(&self, file: &str) -> String {
        fs::read_to_string(self.files.path().join(file)).unwrap_or_default()
    }

    /// Signs an object with `flags`, and publishes or revokes it on IPFS.
    pub fn to_ipfs(&self, verb: &str, flags: &str) {
        self.shell(&format!(
            "shrike odar sign resolver.odar --key operator.key --operator Example {flags}
             shrike odar {verb} resolver.odar ipfs --dir www --index-key index.key"
        ));
    }

    /// Serves the reverse zone with the operator's records, after `damage` to each signed line.
    pub fn serve_zone(&mut self, damage: impl Fn(&str) -> &str) {
        let mut zone = Zone::new("odar.example", &self.read("resolver.records"))
            .signed(&self.key, "")
            .unwrap();
        zone.text = zone
            .text
            .lines()
            .flat_map(|line| [damage(line), "\n"])
            .collect();
        self.nsd.take().map(Nsd::stop).transpose().unwrap();
        let settings = NsdSettings {
            certificate: Some(self.web.clone()),
            ..NsdSettings::default()
        };
        let zones = [zone, Zone::new("dns.example", &format!("@ A {RESOLVER}"))];
        self.nsd = Some(
            Nsd::start_with(&self.host, &[address("192.0.2.1:53")], &zones, &settings).unwrap(),
        );
    }

    /// Serves the index by HTTPS.
    pub fn serve_index(&self) -> Process {
        fs::create_dir_all(self.files.path().join("www")).unwrap();
        let command = self
            .host
            .command("openssl")
            .words("s_server -WWW -quiet -accept 192.0.2.1:443 -cert")
            .arg(&self.web.path);
        let mut server = command
            .arg("-key")
            .arg(&self.web.key)
            .current_dir(&self.files.path().join("www"))
            .spawn()
            .unwrap();
        server.wait_for_tcp(address("192.0.2.1:443")).unwrap();
        server
    }

    /// The sections for a client of one channel, with more `keys` under `[odar]`.
    pub fn client(&self, channel: &str, keys: &str) -> String {
        let file = |name| self.files.path().join(name);
        let channel = match channel {
            "arpa" => format!(
                "arpa-zone = 'odar.example'\narpa-anchor = {:?}\narpa-servers = 'tls://192.0.2.1#www.example'",
                file("odar.example.ds")
            ),
            "ipfs" => format!(
                "ipfs-indexes = 'http://192.0.2.1:8080/index'\nipfs-gateways = ['http://192.0.2.1:1', 'http://192.0.2.1:8080/']\nipfs-index-keys = '{}'",
                self.read("index.pub").trim()
            ),
            _ => format!(
                "ledger-nodes = 'http://127.0.0.1:8545'\nledger-contract = '{}'",
                self.ledger.as_ref().unwrap().contract
            ),
        };
        let trust = format!(
            "[[odar-trust]]\nid = 'odar:resolver:*'\nkeys = '{}'",
            self.read("operator.pub").trim()
        );
        format!(
            "[odar]\n{channel}\nca-file = {:?}\nresolvers = '192.0.2.1'\nrecheck = '1s'\n{keys}\n{trust}\n",
            file("ca.pem")
        )
    }

    /// The verdict that counts, and its reason.
    pub fn verify(&self, config: &str, resolver: &str) -> String {
        let path = self
            .files
            .write(
                "verify.toml",
                format!("[server]\nstate-dir = 'state'\n[dnssec]\nvalidate = false\n{config}"),
            )
            .unwrap();
        let output = self
            .host
            .command(binary())
            .words("odar verify --json")
            .args([resolver, "-c"])
            .arg(path)
            .output()
            .unwrap();
        let found: Value =
            serde_json::from_str(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
        assert_eq!(output.status.success(), found[0]["verdict"] == "authentic");
        format!(
            "{}: {}",
            found[0]["verdict"].as_str().unwrap(),
            found[0]["reason"].as_str().unwrap()
        )
    }

    /// The config of the resolver that the object is for.
    pub fn resolver_config(&self, more: &str) -> String {
        let Certificate { path, key } = &self.resolver;
        format!(
            "[server]\nlisten = '{RESOLVER}'\nallow = ['192.0.2.0/24', '10.0.0.0/8']\n[cache]\nsize = '16MiB'\n[dnssec]\nvalidate = false\n[[forward]]\nservers = '{UPSTREAM}'\n\
             [encrypted]\ndot = '{RESOLVER}'\ncertificate = {path:?}\nkey = {key:?}\n{more}"
        )
    }

    pub fn start_resolver(&self, more: &str) -> Shrike {
        Shrike::start(
            binary(),
            &self.host,
            &self.resolver_config(more),
            address("192.0.2.53:53"),
        )
        .unwrap()
    }
}
