//! Asking the kernel how frames get to the server.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::frame::Endpoint;

/// The kernel gives up on a neighbour after three probes a second apart.
const NEIGHBOUR_PATIENCE: Duration = Duration::from_secs(4);

pub(super) struct Route {
    pub interface: String,
    pub local: Endpoint,
    pub remote: Endpoint,
    /// Keeps other programs off the source port, and absorbs late replies.
    _port: UdpSocket,
}

impl Route {
    /// If the next hop's MAC is not yet known, `probe` is sent to the server through an ordinary
    /// socket, which makes the kernel look for it.
    pub fn find(server: SocketAddr, probe: &[u8]) -> Result<Self> {
        let address = server.ip().to_string();
        let route = ip(&["route", "get", &address])
            .with_context(|| format!("no route to {address}; check --server and `ip route`"))?;
        let route = &route[0];
        if let Some(kind) = route["type"].as_str().filter(|&kind| kind != "unicast") {
            bail!(
                "{address} is a {kind} address, and AF_XDP only reaches a server across a link; \
                 run the generator on another host or in another network namespace"
            );
        }
        let interface = route["dev"]
            .as_str()
            .context("the route has no interface")?;
        let link = ip(&["link", "show", "dev", interface])?;
        let local_mac = parse_mac(&link[0]["address"]).with_context(|| {
            format!("the route to {address} uses {interface}, which is not Ethernet; use dnsperf")
        })?;
        let gateway = route["gateway"].as_str().or(route["via"]["host"].as_str());
        let mac = resolve(interface, gateway.unwrap_or(&address), server, probe)?;
        let port = connect(server)?;
        Ok(Self {
            interface: interface.to_owned(),
            local: Endpoint {
                mac: local_mac,
                address: port.local_addr()?,
            },
            remote: Endpoint {
                mac,
                address: server,
            },
            _port: port,
        })
    }
}

fn resolve(interface: &str, hop: &str, server: SocketAddr, probe: &[u8]) -> Result<[u8; 6]> {
    let known = || -> Result<_> {
        let entries = ip(&["neighbour", "show", "to", hop, "dev", interface])?;
        Ok(parse_mac(&entries[0]["lladdr"]))
    };
    if let Some(mac) = known()? {
        return Ok(mac);
    }
    connect(server)?
        .send(probe)
        .with_context(|| format!("cannot send to {server}"))?;
    let deadline = Instant::now() + NEIGHBOUR_PATIENCE;
    while Instant::now() < deadline {
        if let Some(mac) = known()? {
            return Ok(mac);
        }
        thread::sleep(Duration::from_millis(20));
    }
    bail!("{hop} does not answer ARP or neighbour discovery on {interface}; check that it is up")
}

fn connect(server: SocketAddr) -> Result<UdpSocket> {
    let any: IpAddr = match server {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    UdpSocket::bind((any, 0))
        .and_then(|socket| socket.connect(server).map(|()| socket))
        .with_context(|| format!("cannot open a UDP socket towards {server}"))
}

fn ip(arguments: &[&str]) -> Result<Value> {
    let command = format!("ip {}", arguments.join(" "));
    let output = Command::new("ip").arg("-json").args(arguments).output();
    let output = output.with_context(|| format!("cannot run `{command}`; install iproute2"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "`{command}` failed: {}",
        complaint.trim()
    );
    serde_json::from_slice(&output.stdout).with_context(|| format!("`{command}` printed no JSON"))
}

fn parse_mac(value: &Value) -> Option<[u8; 6]> {
    let bytes = value
        .as_str()?
        .split(':')
        .map(|byte| u8::from_str_radix(byte, 16).ok());
    bytes.collect::<Option<Vec<u8>>>()?.try_into().ok()
}
