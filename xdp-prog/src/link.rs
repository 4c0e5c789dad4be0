//! Attaches the program to an interface, or puts it in the place of a pinned one.

use std::path::PathBuf;

use aya::programs::links::{FdLink, LinkOrder, PinnedLink};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{SchedClassifier, TcAttachType, Xdp, XdpMode};

use crate::error::{During, Error};
use crate::{PROGRAM, Program, pins, program};

const INGRESS: &str = "shrike_ingress";

/// Where in the receive path the program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// In the driver.
    Native,
    /// In the kernel's stack, for drivers without XDP. It is slower.
    Generic,
}

impl Hook {
    /// Its name among the pins.
    pub fn name(self) -> &'static str {
        ["native", "generic"][self as usize]
    }
}

/// The program on one interface. Dropping it detaches the program, unless that is pinned.
#[derive(Debug)]
pub struct Link {
    _descriptor: FdLink,
    pin: Option<PathBuf>,
}

impl Link {
    /// Detaches the program even if it is pinned.
    pub fn detach(self) {
        self.pin.inspect(|path| pins::detach_link(path));
    }
}

impl Program {
    /// Runs the program on an interface for as long as the link lives.
    pub fn attach(&mut self, ifindex: u32, hook: Hook) -> Result<Link, Error> {
        let (mode, action) = match hook {
            Hook::Native => (XdpMode::Driver, "attach native XDP"),
            Hook::Generic => (XdpMode::Skb, "attach generic XDP"),
        };
        let pin = self.pin(hook.name(), ifindex);
        // The two exclude each other, and what an earlier daemon fell back to must not keep the better one out.
        if let (Hook::Native, Some(generic)) = (hook, self.pin(Hook::Generic.name(), ifindex)) {
            pins::detach_link(&generic);
        }
        let program: &mut Xdp = program(&mut self.object, PROGRAM);
        link(pin, |old| {
            let id = match old {
                Some(old) => program.attach_to_link(old.try_into().during(action)?),
                None => program.attach_to_if_index(ifindex, mode),
            };
            // Only a link that is a descriptor goes away after `kill -9`.
            program
                .take_link(id.during(action)?)
                .during(action)?
                .try_into()
                .during(action)
        })
    }

    /// Runs the program's twin at the interface's tc hook, for as long as the link lives. It sends
    /// the replies that XDP has no room for on veth, and needs Linux 6.6.
    pub fn attach_ingress(&mut self, interface: &str, ifindex: u32) -> Result<Link, Error> {
        let (action, pin) = ("attach to the tc hook", self.pin("ingress", ifindex));
        let program: &mut SchedClassifier = program(&mut self.object, INGRESS);
        if program.fd().is_err() {
            program.load().during(action)?;
        }
        link(pin, |old| {
            let id = match old {
                Some(old) => program.attach_to_link(old.try_into().during(action)?),
                None => program.attach_with_options(
                    interface,
                    TcAttachType::Ingress,
                    TcAttachOptions::TcxOrder(LinkOrder::first()),
                ),
            };
            program
                .take_link(id.during(action)?)
                .during(action)?
                .try_into()
                .during(action)
        })
    }

    fn pin(&self, hook: &str, ifindex: u32) -> Option<PathBuf> {
        Some(self.pins.as_ref()?.path(&format!("{hook}-{ifindex}")))
    }
}

/// `attach` takes over the link that it is given in one step, or else makes a new one.
fn link(
    pin: Option<PathBuf>,
    mut attach: impl FnMut(Option<FdLink>) -> Result<FdLink, Error>,
) -> Result<Link, Error> {
    let descriptor = match &pin {
        None => attach(None)?,
        Some(path)
            if let Ok(old) = PinnedLink::from_pin(path)
                && let Ok(link) = attach(Some(old.into())) =>
        {
            link
        }
        Some(path) => {
            // The pin's interface may be gone, and its number in use again.
            pins::detach_link(path);
            attach(None)?
                .pin(path)
                .during("pin the XDP program")?
                .into()
        }
    };
    Ok(Link {
        _descriptor: descriptor,
        pin,
    })
}

/// The name of the loaded program with this ID. Only root is told.
pub fn program_name(id: u32) -> Option<String> {
    let info = aya::programs::loaded_programs()
        .map_while(Result::ok)
        .find(|info| info.id() == id)?;
    info.name_as_str().map(str::to_owned)
}
