//! What only netlink tells of links, and tells any user.

use std::io;

use nix::sys::socket::{self, AddressFamily, SockFlag, SockProtocol, SockType};

/// The lengths of `struct nlmsghdr` and `struct ifinfomsg`.
const HEADERS: (usize, usize) = (16, 16);
const IFLA_XDP_PROG_ID: u16 = 4;

/// The ID of the XDP program on the link with this number.
pub(crate) fn xdp_program(index: u32) -> io::Result<Option<u32>> {
    find_link(|link| {
        let xdp = attribute(link.get(HEADERS.1..)?, libc::IFLA_XDP)?;
        number(attribute(xdp, IFLA_XDP_PROG_ID)?).filter(|_| number(&link[4..]) == Some(index))
    })
}

/// Whether a VLAN device sits on the link with this number.
pub(crate) fn carries_vlans(index: u32) -> io::Result<bool> {
    Ok(find_link(|link| vlan_parent(link).filter(|&parent| parent == index))?.is_some())
}

fn vlan_parent(link: &[u8]) -> Option<u32> {
    let attributes = link.get(HEADERS.1..)?;
    // Otherwise its parent's number is one of another namespace.
    let is_here = attribute(attributes, libc::IFLA_LINK_NETNSID).is_none();
    let kind = attribute(
        attribute(attributes, libc::IFLA_LINKINFO)?,
        libc::IFLA_INFO_KIND,
    )?;
    number(attribute(attributes, libc::IFLA_LINK)?).filter(|_| kind == b"vlan\0" && is_here)
}

/// The first thing that `pick` finds in a link's `ifinfomsg` and attributes.
fn find_link<T>(pick: impl Fn(&[u8]) -> Option<T>) -> io::Result<Option<T>> {
    let socket = socket::socket(
        AddressFamily::Netlink,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::NetlinkRoute,
    )?;
    let kind = [
        libc::RTM_GETLINK,
        (libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16,
    ]
    .map(u16::to_ne_bytes);
    nix::unistd::write(
        &socket,
        &[&32u32.to_ne_bytes()[..], kind.as_flattened(), &[0; 24]].concat(),
    )?;
    let mut buffer = vec![0; 1 << 16];
    loop {
        let length = nix::unistd::read(&socket, &mut buffer)?;
        let mut rest = &buffer[..length];
        while let Some(message) = number(rest).and_then(|length| rest.get(..length as usize)) {
            let (header, body) = message
                .split_at_checked(HEADERS.0)
                .ok_or(io::ErrorKind::InvalidData)?;
            match u16::from_ne_bytes([header[4], header[5]]).into() {
                libc::NLMSG_DONE if number(body).unwrap_or(0) == 0 => return Ok(None),
                libc::NLMSG_DONE | libc::NLMSG_ERROR => {
                    return Err(io::Error::from_raw_os_error(
                        -number(body).unwrap_or(0).cast_signed(),
                    ));
                }
                _ if let Some(found) = pick(body) => return Ok(Some(found)),
                _ => {
                    rest = rest
                        .get(message.len().next_multiple_of(4)..)
                        .unwrap_or_default()
                }
            }
        }
    }
}

fn attribute(mut rest: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let &[l0, l1, t0, t1] = rest.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([l0, l1])).max(4);
        if u16::from_ne_bytes([t0, t1]) & libc::NLA_TYPE_MASK as u16 == wanted {
            return rest.get(4..length);
        }
        rest = rest.get(length.next_multiple_of(4)..)?;
    }
}

fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_vlan_device_names_a_parent_that_carries_vlans() {
        let pack = |kind: u16, data: &[u8]| {
            let mut bytes = [
                &(4 + data.len() as u16).to_ne_bytes(),
                &kind.to_ne_bytes(),
                data,
            ]
            .concat();
            bytes.resize(bytes.len().next_multiple_of(4), 0);
            bytes
        };
        let link = |kind: &[u8]| {
            [
                vec![0; HEADERS.1],
                pack(libc::IFLA_LINKINFO, &pack(libc::IFLA_INFO_KIND, kind)),
                pack(libc::IFLA_LINK, &7u32.to_ne_bytes()),
            ]
            .concat()
        };
        assert_eq!(vlan_parent(&link(b"vlan\0")), Some(7));
        assert_eq!(vlan_parent(&link(b"veth\0")), None);
        assert!(!carries_vlans(1).unwrap());
    }
}
