//! The XDP program over all configured interfaces, as links and addresses come and go.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use shrike_cache::Table;
use shrike_xdp::{Client, Controls, Listener, Options, Pins, Program};

use super::interface::{Attachment, Context, MAX_QUEUES};
use super::{Error, InterfaceStatus, Mode, Settings};
use crate::host::{self, Address, Link};
use crate::socket::Socket;
use crate::worker::{Pulse, Shared};
use crate::{Acl, Totals};

pub(super) fn load(settings: &Settings, acl: &Acl) -> Result<(Program, Table), Error> {
    let options = Options {
        geometry: settings.geometry,
        answer_hits: settings.mode != Mode::AfXdp,
        passed_option: acl.signalling.map(|signalling| signalling.asked_by),
        workers: settings.interfaces.len() as u32 * MAX_QUEUES,
        force_barrier: false,
    };
    let pins = settings
        .keep_answering
        .then(|| Pins::create(&settings.pin_dir))
        .transpose()?;
    Ok(Program::load_with(options, pins)?)
}

/// Removes a program that an earlier daemon left, and that this one will not replace. No flush or reload
/// could reach it.
pub(super) fn remove_leftover(settings: &Settings) -> Result<(), Error> {
    if Pins::left_in(&settings.pin_dir).is_some() {
        Pins::remove(&settings.pin_dir, false)?;
        tracing::info!("removed the XDP program that an earlier daemon left");
    }
    Ok(())
}

/// Each configured interface that exists, with its place among them.
fn links(settings: &Settings) -> impl Iterator<Item = (usize, &String, Link)> {
    let names = settings.interfaces.iter().enumerate();
    names.filter_map(|(index, name)| Some((index, name, Link::named(name).ok()?)))
}

pub(super) struct Xdp {
    /// One for each of `settings.interfaces`.
    states: Vec<State>,
    pub(super) program: Program,
    settings: Settings,
    shared: Arc<Shared>,
    sockets: Vec<Arc<Socket>>,
    /// The counts of workers that are gone.
    retired: Totals,
}

enum State {
    Attached(Attachment),
    /// It failed on the interface in this shape, and is tried again when that changes.
    Detached(Option<Link>, String),
}

impl Xdp {
    pub(super) fn new(
        program: Program,
        settings: Settings,
        shared: &Arc<Shared>,
        sockets: &[Arc<Socket>],
    ) -> Self {
        Self {
            states: Vec::new(),
            program,
            settings,
            shared: Arc::clone(shared),
            sockets: sockets.to_vec(),
            retired: Totals::default(),
        }
    }

    pub(super) fn attach_all(&mut self) -> Result<(), Error> {
        let present: Vec<_> = links(&self.settings)
            .map(|(index, _, link)| (index, link))
            .collect();
        if let Some(pins) = self.program.pins() {
            let is_allowed = |hook: &str| {
                hook == "ingress"
                    || self
                        .settings
                        .hooks
                        .iter()
                        .any(|allowed| allowed.name() == hook)
            };
            pins.retain_links(|ifindex, hook| {
                is_allowed(hook) && present.iter().any(|(_, link)| link.index == ifindex)
            });
            // The program may take another's place, and must answer from its first frame.
            let ports: Vec<_> = present
                .iter()
                .map(|(index, link)| listener(*index, link.index, link.mac, link.mtu, false))
                .collect();
            self.set_rules(&ports)?;
        }
        for (index, name) in self.settings.interfaces.clone().into_iter().enumerate() {
            match self.attach(index, Link::named(&name).ok()) {
                State::Detached(_, reason) if self.settings.mode != Mode::Auto => {
                    return Err(Error::Unavailable {
                        interface: name,
                        reason,
                    });
                }
                state => self.states.push(state),
            }
        }
        if let Some(pins) = self.program.pins() {
            pins.retain_links(|ifindex, hook| {
                self.attachments()
                    .any(|(_, attachment)| attachment.holds(ifindex, hook))
            });
        }
        self.update_rules()?;
        self.statuses().iter().for_each(InterfaceStatus::log);
        Ok(())
    }

    /// Whether each interface that has the program has as many queues as it had.
    pub(super) fn has_same_queues(&self) -> bool {
        self.attachments().all(|(_, attachment)| {
            Link::named(&attachment.status.name).is_ok_and(|link| attachment.suits(link))
        })
    }

    /// Catches up with the host. While an interface has no program, its sockets answer.
    pub(super) fn follow_host(&mut self) -> Result<(), Error> {
        for index in 0..self.states.len() {
            let link = match Link::named(&self.settings.interfaces[index]) {
                Ok(link) => Some(link),
                Err(error) if error.raw_os_error() == Some(libc::ENODEV) => None,
                Err(error) => return Err(error.into()),
            };
            match (&mut self.states[index], link) {
                (State::Attached(attachment), Some(link)) if attachment.suits(link) => {
                    attachment.mac = link.mac;
                    attachment.port.mtu.store(link.mtu, Relaxed);
                }
                (State::Detached(tried, _), _) if *tried == link => {}
                _ => {
                    let old = std::mem::replace(
                        &mut self.states[index],
                        State::Detached(None, String::new()),
                    );
                    if let State::Attached(attachment) = old {
                        attachment.retire(&mut self.retired);
                    }
                    self.states[index] = self.attach(index, link);
                    self.statuses()[index].log();
                }
            }
        }
        self.update_rules()
    }

    fn attach(&mut self, index: usize, link: Option<Link>) -> State {
        let Some(present) = link else {
            return State::Detached(None, "the interface is gone".to_owned());
        };
        let first_core = self
            .attachments()
            .take_while(|(other, _)| *other < index)
            .map(|(_, other)| other.status.cores.len())
            .sum();
        let mut context = Context {
            program: &mut self.program,
            settings: &self.settings,
            shared: &self.shared,
            sockets: &self.sockets,
            first_worker: index as u32 * MAX_QUEUES,
            first_core,
        };
        Attachment::new(&self.settings.interfaces[index], present, &mut context)
            .map_or_else(|reason| State::Detached(link, reason), State::Attached)
    }

    /// Tells the program which addresses are ours, and who may ask on what terms.
    pub(super) fn update_rules(&mut self) -> Result<(), Error> {
        let port = |(index, it): (usize, &Attachment)| {
            listener(
                index,
                it.port.ifindex,
                it.mac,
                it.port.mtu.load(Relaxed),
                it.ingress.is_some(),
            )
        };
        self.set_rules(&self.attachments().map(port).collect::<Vec<_>>())
    }

    pub(super) fn update_controls(&mut self) -> Result<(), Error> {
        let acl = self.shared.acl.load();
        let secret = acl.cookies.map_or([0; 16], |cookies| cookies.secret);
        Ok(self.program.set_controls(Controls {
            cookies: acl.cookies.is_some().into(),
            cookie_secret: [0, 1].map(|half| u64::from_le_bytes(secret.as_chunks().0[half])),
            clock_offset: acl.cookies.map_or(0, |cookies| cookies.clock_offset.into()),
            has_groups: acl
                .prefixes()
                .iter()
                .any(|(_, client)| client.group != Acl::GROUP)
                .into(),
            sampling: self.shared.tap.every.load(Relaxed).into(),
            ..acl
                .limiter
                .as_ref()
                .map_or_else(Controls::default, |limiter| limiter.controls)
        })?)
    }

    fn set_rules(&mut self, ports: &[Listener]) -> Result<(), Error> {
        self.update_controls()?;
        let own = host::addresses()?;
        let acl = self.shared.acl.load_full();
        let allowed = acl.prefixes().iter().map(|&(prefix, client)| {
            (
                prefix,
                Client::Allowed {
                    group: client.group,
                    is_unlimited: client.is_unlimited,
                },
            )
        });
        let martians = own
            .iter()
            .flat_map(|address| address.broadcasts.iter().chain([&address.ip]));
        let clients: Vec<_> = allowed
            .chain(martians.map(|&ip| (ip.into(), Client::Martian)))
            .collect();

        let mut listeners = Vec::new();
        for &port in ports {
            let name = &self.settings.interfaces[(port.first_worker / MAX_QUEUES) as usize];
            listeners.extend(
                served_addresses(&self.settings.listen, &own, name, port.ifindex)
                    .map(|address| Listener { address, ..port }),
            );
        }
        // If the access list cannot be applied, the program must take nothing.
        if let Err(error) = self.program.set_clients(&clients) {
            self.program.set_listeners(&[])?;
            return Err(error.into());
        }
        Ok(self.program.set_listeners(&listeners)?)
    }

    pub(super) fn statuses(&self) -> Vec<InterfaceStatus> {
        let status = |(state, name): (&State, &String)| match state {
            State::Attached(attachment) => attachment.status.clone(),
            State::Detached(_, reason) => InterfaceStatus::on_sockets(name, reason),
        };
        self.states
            .iter()
            .zip(&self.settings.interfaces)
            .map(status)
            .collect()
    }

    pub(super) fn poke(&self) -> Vec<Arc<Pulse>> {
        self.attachments()
            .flat_map(|(_, attachment)| attachment.poke())
            .collect()
    }

    pub(super) fn add_to(&self, totals: &mut Totals) {
        totals.merge(&self.retired);
        self.attachments()
            .for_each(|(_, attachment)| attachment.add_to(totals));
        match self.program.counts() {
            Ok(counts) => totals.add_kernel(counts),
            Err(error) => tracing::error!("{error}"),
        }
    }

    fn attachments(&self) -> impl Iterator<Item = (usize, &Attachment)> {
        self.states
            .iter()
            .enumerate()
            .filter_map(|(index, state)| match state {
                State::Attached(attachment) => Some((index, attachment)),
                State::Detached(..) => None,
            })
    }
}

/// What the listeners of the configured interface `index` have in common.
fn listener(index: usize, ifindex: u32, mac: [u8; 6], mtu: u32, has_ingress: bool) -> Listener {
    Listener {
        ifindex,
        address: ([0; 4], 0).into(),
        mac,
        mtu,
        first_worker: index as u32 * MAX_QUEUES,
        queues: MAX_QUEUES,
        has_ingress,
    }
}

/// The listen addresses that the kernel would deliver from `interface`, with wildcards spelled
/// out. Linux accepts any of the host's addresses on any interface, which anycast relies on, but
/// not loopback addresses or another link's link-local ones.
fn served_addresses<'a>(
    listen: &'a [SocketAddr],
    own: &'a [Address],
    interface: &'a str,
    ifindex: u32,
) -> impl Iterator<Item = SocketAddr> + 'a {
    let reachable = own.iter().filter(move |own| match own.ip {
        IpAddr::V6(ip) if ip.is_unicast_link_local() => own.interface == interface,
        ip => !ip.is_loopback() && !ip.is_multicast(),
    });
    reachable.flat_map(move |own| {
        let takes = move |listen: &&SocketAddr| match listen {
            SocketAddr::V6(listen) if ![0, ifindex].contains(&listen.scope_id()) => false,
            _ => {
                listen.ip() == own.ip
                    || listen.ip().is_unspecified() && listen.is_ipv6() == own.ip.is_ipv6()
            }
        };
        listen
            .iter()
            .filter(takes)
            .map(|listen| SocketAddr::new(own.ip, listen.port()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_stand_for_the_addresses_that_can_arrive_on_the_interface() {
        let own = [
            ("127.0.0.1", "lo"),
            ("198.51.100.53", "lo"),
            ("192.0.2.2", "eth0"),
            ("fe80::2", "eth0"),
            ("fe80::3", "eth1"),
        ]
        .map(|(ip, interface)| Address {
            ip: ip.parse().unwrap(),
            interface: interface.to_owned(),
            broadcasts: Vec::new(),
        });
        let listen = ["0.0.0.0:53", "[::]:54", "192.0.2.2:55", "192.0.2.9:56"]
            .map(|text| text.parse().unwrap());
        let served: Vec<_> = served_addresses(&listen, &own, "eth0", 2)
            .map(|address| address.to_string())
            .collect();
        assert_eq!(
            served,
            [
                "198.51.100.53:53",
                "192.0.2.2:53",
                "192.0.2.2:55",
                "[fe80::2]:54"
            ]
        );
    }
}
