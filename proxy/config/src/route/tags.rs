//! The entity tag of a body that a node has compressed, and the origin's tag behind it.

use super::Coding;

impl Coding {
    /// It names the bytes themselves, so no range is joined to what another version of a library has made.
    pub fn own_tag(self, plain: Option<&[u8]>, checksum: u32) -> Vec<u8> {
        let start = plain
            .and_then(|tag| tag.strip_suffix(b"\""))
            .filter(|start| start.contains(&b'"'))
            .unwrap_or(b"\"");
        [start, format!("-{}-{checksum:08x}\"", self.name()).as_bytes()].concat()
    }

    /// The origin's tag that one of ours was made from. It is `""` if there was none.
    pub fn plain_tag(self, own: &[u8]) -> Option<Vec<u8>> {
        let (start, _checksum) = own.strip_suffix(b"\"")?.split_last_chunk::<8>()?;
        Some([start.strip_suffix(format!("-{}-", self.name()).as_bytes())?, b"\""].concat())
    }
}
