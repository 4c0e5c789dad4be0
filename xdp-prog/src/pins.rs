//! The directory in a BPF file system that keeps the program and its table past the daemon's end.
//!
//! It has the table's three maps, and a link for each interface and hook.

use std::ffi::CString;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use nix::mount::{MsFlags, mount};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use crate::error::{During, Error};

/// The maps that are pinned.
pub(crate) const MAPS: [&str; 3] = ["table_label", "table_index", "table_arena"];
const SYSTEM: &str = "/sys/fs/bpf";
const BPF_OBJ_GET: libc::c_int = 7;
const BPF_LINK_DETACH: libc::c_int = 34;

/// One network namespace's pins. While this lives, no other process can open them.
#[derive(Debug)]
pub struct Pins {
    directory: PathBuf,
    _lock: File,
}

impl Pins {
    /// Makes the directory under `root`, and mounts the system's BPF file system if that is missing.
    pub fn create(root: &Path) -> Result<Self, Error> {
        let is_bpf = || {
            root.ancestors()
                .find_map(|path| statfs(path).ok())
                .is_some_and(|found| found.filesystem_type() == BPF_FS_MAGIC)
        };
        if !is_bpf() && root.starts_with(SYSTEM) {
            // Without the right to mount, the error below says what to do.
            let _ = mount(
                Some("bpf"),
                SYSTEM,
                Some("bpf"),
                MsFlags::empty(),
                Some("mode=0700"),
            );
        }
        let attempt = || {
            if !is_bpf() {
                return Err(io::Error::other(format!(
                    "it is not in a BPF file system; run `mount -t bpf bpf {SYSTEM}`, or set fast-path.pin-dir"
                )));
            }
            let directory = own_directory(root)?;
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&directory)?;
            Self::lock(directory)
        };
        attempt()
            .map_err(|error| io::Error::other(format!("{}: {error}", root.display())))
            .during("pin the XDP program")
    }

    /// What an ended daemon has left under `root`, if anything.
    pub fn left_in(root: &Path) -> Option<Self> {
        Self::lock(own_directory(root).ok()?).ok()
    }

    fn lock(directory: PathBuf) -> io::Result<Self> {
        let lock = File::open(&directory)?;
        lock.try_lock().map_err(|_| {
            io::Error::other("another daemon uses it; give this one its own fast-path.pin-dir")
        })?;
        Ok(Self {
            directory,
            _lock: lock,
        })
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    /// Takes the program off each interface, by its index, that `keeps` turns down at a hook.
    pub fn retain_links(&self, keeps: impl Fn(u32, &str) -> bool) {
        for name in names(&self.directory).unwrap_or_default() {
            if let Some((hook, Ok(ifindex))) = name
                .split_once('-')
                .map(|(hook, index)| (hook, index.parse()))
                && !keeps(ifindex, hook)
            {
                detach_link(&self.path(&name));
            }
        }
    }

    /// Removes the pins under `root`, of this network namespace or of `all`, and counts the links.
    /// A daemon that is running keeps its program until it ends.
    pub fn remove(root: &Path, all: bool) -> Result<usize, Error> {
        let attempt = || {
            let (own, mut links) = (own_directory(root)?, 0);
            for directory in names(root)?
                .iter()
                .filter(|name| name.starts_with("net-"))
                .map(|name| root.join(name))
                .filter(|directory| all || *directory == own)
            {
                let unused = Self::lock(directory.clone());
                for name in names(&directory)? {
                    links += usize::from(!MAPS.contains(&&*name) && !name.starts_with("ingress"));
                    match unused {
                        Ok(_) if !MAPS.contains(&&*name) => detach_link(&directory.join(name)),
                        _ => fs::remove_file(directory.join(name))?,
                    }
                }
                if unused.is_ok() {
                    fs::remove_dir(directory)?;
                }
            }
            io::Result::Ok(links)
        };
        attempt()
            .map_err(|error| io::Error::other(format!("{}: {error}", root.display())))
            .during("remove the pins")
    }
}

/// Interfaces are numbered within their namespace, whose cookie is never used again.
fn own_directory(root: &Path) -> io::Result<PathBuf> {
    let (socket, mut cookie, mut length) = (std::os::unix::net::UnixDatagram::unbound()?, 0u64, 8);
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `cookie`.
    match unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NETNS_COOKIE,
            (&raw mut cookie).cast(),
            &mut length,
        )
    } {
        0 => Ok(root.join(format!("net-{cookie}"))),
        _ => Err(io::Error::last_os_error()),
    }
}

fn names(directory: &Path) -> io::Result<Vec<String>> {
    match fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect(),
    }
}

/// Removing the pin alone would free the interface only some time later.
pub(crate) fn detach_link(path: &Path) {
    let bpf = |command: libc::c_int, argument: [u64; 2]| {
        // SAFETY: both commands only read `argument`, and the path that it may point to.
        unsafe {
            libc::syscall(
                libc::SYS_bpf,
                command,
                &raw const argument,
                size_of_val(&argument),
            )
        }
    };
    let name = CString::new(path.as_os_str().as_bytes()).unwrap_or_default();
    if let descriptor @ 0.. = bpf(BPF_OBJ_GET, [name.as_ptr() as u64, 0]) {
        // SAFETY: the kernel has just made this descriptor.
        let link = unsafe { OwnedFd::from_raw_fd(descriptor as libc::c_int) };
        bpf(BPF_LINK_DETACH, [link.as_raw_fd() as u64, 0]);
    }
    // If it stays, attaching there fails and says so.
    let _ = fs::remove_file(path);
}
