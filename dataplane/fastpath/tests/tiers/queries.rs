//! Queries, built byte by byte so that they can be wrong in any way.

pub const RD: u16 = 0x0100;
pub const AD: u16 = 0x0020;
pub const CD: u16 = 0x0010;
pub const DO: u32 = 0x8000;
pub const COOKIE: &[u8] = b"\0\x0a\0\x08\x01\x02\x03\x04\x05\x06\x07\x08";

#[derive(Clone, Debug)]
pub struct Query(pub Vec<u8>);

impl Query {
    /// A query with RD and no EDNS, with `name` spelled as given.
    pub fn new(name: &str, rtype: u16) -> Self {
        let mut bytes = b"\xbe\xef\x01\0\0\x01\0\0\0\0\0\0".to_vec();
        for label in name.split('.').filter(|label| !label.is_empty()) {
            bytes.push(label.len() as u8);
            bytes.extend(label.bytes());
        }
        bytes.push(0);
        bytes.extend([rtype, 1].map(u16::to_be_bytes).as_flattened());
        Self(bytes)
    }

    pub fn flags(mut self, flags: u16) -> Self {
        self.0[2..4].copy_from_slice(&flags.to_be_bytes());
        self
    }

    /// Adds OPT. `ttl` holds its version and flags.
    pub fn edns(mut self, size: u16, ttl: u32, options: &[u8]) -> Self {
        self.0[11] += 1;
        let length = (options.len() as u16).to_be_bytes();
        let opt: [&[u8]; 5] = [
            &[0, 0, 41],
            &size.to_be_bytes(),
            &ttl.to_be_bytes(),
            &length,
            options,
        ];
        self.0.extend(opt.concat());
        self
    }

    pub fn edit(mut self, change: impl FnOnce(&mut Vec<u8>)) -> Self {
        change(&mut self.0);
        self
    }
}
