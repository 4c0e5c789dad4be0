//! The other servers, each with one serving thread and the tuning that its manual advises.
//!
//! Unless [`Setup::internet`] is set, all forward to one upstream without validating it. They have room for every name, and
//! have their root priming and vendor polling turned off.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::Result;

use super::workload::TTL;
use crate::lab::{Certificate, Cmd, Internet, Namespace, Scratch, Unbound};

/// Large enough that a full window of queries is never dropped.
const SOCKET_BUFFER: u32 = 4 << 20;

/// What every contestant's configuration is made from.
pub(super) struct Setup<'a> {
    pub listen: SocketAddr,
    pub client: Ipv4Addr,
    pub upstream: SocketAddr,
    /// If there is one, it is resolved from with validation, and nothing is forwarded.
    pub internet: Option<&'a Internet>,
    /// If there is one, DoT and DoH are served with it, on their usual ports.
    pub certificate: Option<&'a Certificate>,
    /// The size of the cache, for servers that count bytes.
    pub cache_mib: usize,
    /// The size of the cache, for servers that count entries.
    pub cache_entries: usize,
    pub extras: &'a Extras,
}

/// What a section changes of that. The text is Shrike's alone.
#[derive(Default)]
pub(super) struct Extras {
    pub cache_mib: Option<usize>,
    /// The kernel may choose any source port, and not only from its default range.
    pub has_all_ports: bool,
    /// Further items of `server.listen` and `server.allow`, each after a comma.
    pub listen: String,
    pub allow: String,
    /// Further keys of `[server]`, and then whole sections.
    pub config: String,
}

pub(super) struct Peer {
    pub label: &'static str,
    /// The Debian package.
    pub package: &'static str,
    pub version_command: [&'static str; 2],
    /// Writes the configuration, and returns a command to run in its directory.
    pub prepare: fn(&Namespace, &Scratch, &Setup<'_>) -> Result<Cmd>,
}

pub(super) const UNBOUND: Peer = Peer {
    label: "Unbound",
    package: "unbound",
    version_command: ["unbound", "-V"],
    prepare: unbound,
};

pub(super) const DNSDIST: Peer = Peer {
    label: "dnsdist",
    package: "dnsdist",
    version_command: ["dnsdist", "--version"],
    prepare: dnsdist,
};

pub(super) const PDNS_RECURSOR: Peer = Peer {
    label: "PowerDNS Recursor",
    package: "pdns-recursor",
    version_command: ["pdns_recursor", "--version"],
    prepare: pdns_recursor,
};

pub(super) const KNOT_RESOLVER: Peer = Peer {
    label: "Knot Resolver",
    package: "knot-resolver",
    version_command: ["kresd", "--version"],
    prepare: knot_resolver,
};

fn unbound(namespace: &Namespace, files: &Scratch, setup: &Setup<'_>) -> Result<Cmd> {
    let (cache_mib, rrset_mib) = (setup.cache_mib, 2 * setup.cache_mib);
    let route = match setup.internet {
        Some(internet) => format!(
            "  root-hints: {:?}\n  trust-anchor-file: {:?}\n  key-cache-size: {cache_mib}m",
            internet.hints(),
            internet.anchor()
        ),
        None => format!(
            "  module-config: iterator\n  qname-minimisation: no\n\
             forward-zone:\n  name: .\n  forward-addr: {}",
            with_at(setup.upstream)
        ),
    };
    let mut start = Unbound::config(setup.listen);
    if let Some(Certificate { path, key }) = setup.certificate {
        let ip = setup.listen.ip();
        start += &format!(
            "  interface: {ip}@853\n  interface: {ip}@443\n  incoming-num-tcp: 100\n  \
             tls-service-pem: {path:?}\n  tls-service-key: {key:?}"
        );
    }
    let config = format!(
        r"{start}
  msg-cache-size: {cache_mib}m
  rrset-cache-size: {rrset_mib}m
  outgoing-range: 8192
  num-queries-per-thread: 4096
  so-rcvbuf: {SOCKET_BUFFER}
  so-sndbuf: {SOCKET_BUFFER}
  minimal-responses: yes
  rrset-roundrobin: no
{route}
"
    );
    let config = files.write("unbound.conf", config)?;
    Ok(namespace.command("unbound").words("-d -c").arg(config))
}

fn dnsdist(namespace: &Namespace, files: &Scratch, setup: &Setup<'_>) -> Result<Cmd> {
    let Setup {
        listen,
        client,
        upstream,
        cache_entries,
        ..
    } = setup;
    let encrypted = setup
        .certificate
        .map_or(String::new(), |Certificate { path, key }| {
            let ip = listen.ip();
            format!(
                "setMaxTCPClientThreads(1)\n\
             addTLSLocal(\"{ip}:853\", {path:?}, {key:?}, {{maxInFlight = 1000}})\n\
             addDOHLocal(\"{ip}:443\", {path:?}, {key:?}, \"/dns-query\")"
            )
        });
    // `setUp` turns off the health checks, whose name the upstream does not serve.
    let config = format!(
        r#"setSecurityPollSuffix("")
setLocal("{listen}")
{encrypted}
setACL({{"{client}/32"}})
setMaxUDPOutstanding(65535)
setUDPMultipleMessagesVectorSize(64)
setUDPSocketBufferSizes({SOCKET_BUFFER}, {SOCKET_BUFFER})
newServer({{address = "{upstream}"}}):setUp()
getPool(""):setCache(newPacketCache({cache_entries}, {{maxTTL = {TTL}}}))
"#
    );
    let config = files.write("dnsdist.conf", config)?;
    Ok(namespace
        .command("dnsdist")
        .words("--supervised --disable-syslog -C")
        .arg(config))
}

fn pdns_recursor(namespace: &Namespace, files: &Scratch, setup: &Setup<'_>) -> Result<Cmd> {
    let Setup {
        listen,
        client,
        upstream,
        cache_entries,
        ..
    } = setup;
    let config = format!(
        "local-address={listen}
allow-from={client}/32
socket-dir=.
disable-syslog=yes
security-poll-suffix=
hint-file=no
threads=1
pdns-distributes-queries=no
reuseport=yes
dnssec=off
qname-minimization=no
quiet=yes
log-common-errors=no
max-cache-entries={cache_entries}
max-packetcache-entries={cache_entries}
packetcache-ttl={TTL}
forward-zones-recurse=.={upstream}
"
    );
    files.write("recursor.conf", config)?;
    Ok(namespace.command("pdns_recursor").arg("--config-dir=."))
}

fn knot_resolver(namespace: &Namespace, files: &Scratch, setup: &Setup<'_>) -> Result<Cmd> {
    let (address, port) = (setup.listen.ip(), setup.listen.port());
    let (upstream, cache_mib) = (with_at(setup.upstream), setup.cache_mib);
    // With policy.STUB, version 5.6 asks the upstream again after seconds, whatever the TTL.
    let config = format!(
        "net.listen('{address}', {port}, {{kind = 'dns'}})
cache.open({cache_mib} * MB, 'lmdb://cache')
trust_anchors.remove('.')
for _, name in ipairs({{'priming', 'detect_time_skew', 'ta_signal_query', 'ta_sentinel'}}) do
  modules.unload(name)
end
policy.add(policy.all(policy.FORWARD('{upstream}')))
"
    );
    files.write("kresd.conf", config)?;
    // The manual advises a cache on tmpfs. A lab command's mounts are its own and end with it.
    let script = "mkdir cache && mount -t tmpfs tmpfs cache && exec kresd -n -c kresd.conf .";
    Ok(namespace.command("sh").args(["-c", script]))
}

fn with_at(address: SocketAddr) -> String {
    format!("{}@{}", address.ip(), address.port())
}
