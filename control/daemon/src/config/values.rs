//! Parses the kinds of value that several sections use. Each error says what to write instead.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;

use bytesize::ByteSize;
use ipnet::{IpNet, Ipv4Net};
use shrike_cache::Name;
use shrike_transport::tls::ServerName;

const DNS_PORT: u16 = 53;

/// A unicast or wildcard address, with port 53 unless it names another.
pub(crate) fn socket_address(text: &str) -> Result<SocketAddr, String> {
    address_at(text, DNS_PORT)
}

/// The same with another default port.
pub(super) fn address_at(text: &str, port: u16) -> Result<SocketAddr, String> {
    let mut address = parse_socket_address(text, port)?;
    // Sockets are IPv6-only, so ::ffff:192.0.2.1 can only mean the IPv4 address.
    address.set_ip(address.ip().to_canonical());
    let example = SocketAddr::new(address.ip(), port);
    match address {
        _ if address.port() == 0 => Err(format!(
            "{text:?} has port 0; write a port, as in \"{example}\""
        )),
        _ if address.ip().is_multicast() => Err(format!(
            "{text:?} is a multicast address; write the address of one host"
        )),
        SocketAddr::V4(v4) if v4.ip().is_broadcast() => Err(format!(
            "{text:?} is the broadcast address; write the address of one host"
        )),
        SocketAddr::V6(v6) if v6.ip().is_unicast_link_local() && v6.scope_id() == 0 => {
            Err(format!(
                "{text:?} is link-local; add its interface, as in \"[{}%eth0]:{}\"",
                v6.ip(),
                v6.port()
            ))
        }
        _ => Ok(address),
    }
}

fn parse_socket_address(text: &str, default_port: u16) -> Result<SocketAddr, String> {
    let invalid = || {
        format!(
            "{text:?} is not an IP address with an optional port up to 65535; \
             write it like \"192.0.2.1\", \"192.0.2.1:5353\" or \"[2001:db8::1]:5353\""
        )
    };
    if let Ok(address) = text.parse() {
        return Ok(address);
    }
    let (host, port) = match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        None => (text, default_port),
        Some((host, "")) => (host, default_port),
        Some((host, rest)) => {
            let port = rest.strip_prefix(':').and_then(|port| port.parse().ok());
            (host, port.ok_or_else(invalid)?)
        }
    };
    let Some((ip, interface)) = host.split_once('%') else {
        return Ok(SocketAddr::new(host.parse().map_err(|_| invalid())?, port));
    };
    let ip: Ipv6Addr = ip.parse().map_err(|_| invalid())?;
    let scope = (interface.parse().ok())
        .or_else(|| nix::net::if_::if_nametoindex(interface).ok())
        .ok_or_else(|| format!("there is no interface {interface:?}; see `ip link` for names"))?;
    Ok(SocketAddrV6::new(ip, port, 0, scope).into())
}

/// A network, or one address. Host bits are cleared, so an interface's own address will do.
pub(super) fn prefix(text: &str) -> Result<IpNet, String> {
    let invalid = || {
        format!(
            "{text:?} is not a network or an address; \
             write it like \"192.0.2.0/24\", \"2001:db8::/32\" or \"192.0.2.7\""
        )
    };
    // `IpAddr` refuses leading zeros, which some tools read as octal and `IpNet` as decimal.
    let ip = text.split('/').next().unwrap_or_default();
    let ip: IpAddr = ip.parse().map_err(|_| invalid())?;
    let net = match text.contains('/') {
        true => text.parse().map_err(|_| invalid())?,
        false => IpNet::from(ip),
    };
    let mapped = match (ip.to_canonical(), net.prefix_len().checked_sub(96)) {
        (IpAddr::V4(v4), Some(len)) => Ipv4Net::new(v4, len).ok(),
        _ => None,
    };
    Ok(mapped.map_or(net, IpNet::V4).trunc())
}

/// The name at the top of a tree of names.
pub(super) fn zone(text: &str) -> Result<Name, String> {
    if let Some(parent) = text.strip_prefix('*') {
        let parent = parent
            .strip_prefix('.')
            .filter(|name| !name.is_empty())
            .unwrap_or(".");
        return Err(format!(
            "a zone covers every name below it; write {parent:?}, not {text:?}"
        ));
    }
    let remedy = "a zone looks like \"corp.example\", and \".\" covers all names";
    if text.is_empty() || text.contains(',') {
        return Err(format!("{text:?} is not one name; {remedy}"));
    }
    text.parse().map_err(|error| format!("{error}; {remedy}"))
}

/// A name that a certificate can be for.
pub(crate) fn host_name(text: &str) -> Result<Name, String> {
    match ServerName::try_from(text) {
        Ok(ServerName::DnsName(_)) => zone(text),
        _ => Err(format!(
            "{text:?} is not a host name; write one like \"dns.example\""
        )),
    }
}

/// A name as TLS has it, without the final dot.
pub(crate) fn without_dot(name: &Name) -> String {
    name.to_string().trim_end_matches('.').to_owned()
}

/// A duration with a unit, from `min` to `max`.
pub(crate) fn duration(text: &str, min: Duration, max: Duration) -> Result<Duration, String> {
    // Lower case first: to humantime "5M" is five months.
    let duration = humantime::parse_duration(&text.to_lowercase()).map_err(|_| {
        format!("{text:?} is not a duration; write a number and a unit, like \"30s\", \"5m\", \"2h\" or \"1d\"")
    })?;
    if !(min..=max).contains(&duration) {
        let (min, max) = (show_duration(min), show_duration(max));
        return Err(format!(
            "{text:?} is out of range; write \"{min}\" to \"{max}\""
        ));
    }
    Ok(duration)
}

/// A duration as [`duration`] reads it.
pub(super) fn show_duration(duration: Duration) -> String {
    const DAY: u64 = 86_400;
    match duration.as_secs() {
        seconds if seconds > 0 && seconds % DAY == 0 => format!("{}d", seconds / DAY),
        _ => humantime::format_duration(duration).to_string(),
    }
}

/// A number of bytes, from `min` to `max`.
pub(super) fn size(text: &str, min: ByteSize, max: ByteSize) -> Result<u64, String> {
    let size: ByteSize = text.parse().map_err(|_| {
        format!("{text:?} is not a size; write a number and a unit, like \"64MiB\" or \"2GiB\"")
    })?;
    if !(min..=max).contains(&size) {
        let (min, max) = (min.display(), max.display());
        return Err(format!(
            "{text:?} is out of range; write \"{min:.0}\" to \"{max:.0}\""
        ));
    }
    Ok(size.as_u64())
}

/// The one of `choices` that displays as `text`, in any letter case.
pub(super) fn choice<T: Copy + ToString>(text: &str, choices: &[T]) -> Result<T, String> {
    let wanted = text.to_lowercase().replace('_', "-");
    let found = choices.iter().find(|choice| choice.to_string() == wanted);
    found.copied().ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(T::to_string).collect();
        format!(
            "{text:?} is not known; write one of \"{}\"",
            names.join("\", \"")
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_load_in_every_usual_spelling() {
        for (text, expected) in [
            ("192.0.2.1", "192.0.2.1:53"),
            ("192.0.2.1:5353", "192.0.2.1:5353"),
            ("2001:DB8::1", "[2001:db8::1]:53"),
            ("[2001:db8::1]", "[2001:db8::1]:53"),
            ("[2001:db8::1]:5353", "[2001:db8::1]:5353"),
            ("::ffff:192.0.2.1", "192.0.2.1:53"),
            ("fe80::1%7", "[fe80::1%7]:53"),
            ("[fe80::1%lo]:54", "[fe80::1%1]:54"),
        ] {
            assert_eq!(socket_address(text).unwrap().to_string(), expected);
        }
    }

    #[test]
    fn addresses_that_cannot_work_are_refused() {
        for text in [
            "",
            "dns.example",
            "192.0.2.1:65536",
            "192.0.2.1:0",
            "[::1]53",
            "[::1",
            "224.0.0.251",
            "ff02::fb",
            "255.255.255.255",
            "fe80::1",
            "fe80::1%no-such",
            "192.0.2.1%1",
        ] {
            assert!(socket_address(text).is_err(), "{text}");
        }
    }

    #[test]
    fn prefixes_are_normalised() {
        for (text, expected) in [
            ("192.0.2.7", "192.0.2.7/32"),
            ("192.0.2.7/24", "192.0.2.0/24"),
            ("::1", "::1/128"),
            ("::ffff:192.0.2.0/120", "192.0.2.0/24"),
        ] {
            assert_eq!(prefix(text).unwrap().to_string(), expected);
        }
        for text in ["", "/8", "10/8", "010.0.0.0/8", "10.0.0.0/33", "any"] {
            assert!(prefix(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_capital_m_is_minutes() {
        let parsed = duration("5M", Duration::ZERO, Duration::MAX);
        assert_eq!(parsed, Ok(Duration::from_secs(300)));
    }
}
