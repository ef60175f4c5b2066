//! Incremental updates of Internet checksums (RFC 1624). Byte order does not matter to them.

/// The sum of what was added to a packet, less what was taken out.
#[derive(Clone, Copy, Default)]
pub struct Change(u64);

impl Change {
    #[inline(always)]
    pub fn word(self, old: u32, new: u32) -> Self {
        Self(self.0 + u64::from(!old) + u64::from(new))
    }

    #[inline(always)]
    pub fn half(self, old: u16, new: u16) -> Self {
        self.word(old.into(), new.into())
    }

    #[inline(always)]
    pub fn address(self, old: &[u32; 4], new: &[u32; 4]) -> Self {
        self.word(old[0], new[0]).word(old[1], new[1]).word(old[2], new[2]).word(old[3], new[3])
    }

    /// The change in the form that the kernel's checksum helpers take.
    #[inline(always)]
    pub fn folded(self) -> u16 {
        let sum = (self.0 & 0xffff_ffff) + (self.0 >> 32);
        let sum = (sum & 0xffff) + (sum >> 16);
        let sum = (sum & 0xffff) + (sum >> 16);
        ((sum & 0xffff) + (sum >> 16)) as u16
    }

    #[inline(always)]
    pub fn apply(self, checksum: u16) -> u16 {
        !Self(self.0 + u64::from(!checksum)).folded()
    }
}
