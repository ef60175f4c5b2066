//! Finds the blocks of a PEM file, whatever stands around them (RFC 7468, 2).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use zeroize::Zeroizing;

use crate::text;

pub struct Block {
    pub label: String,
    /// `None` if it is cut short, or is not base64, as with the header lines of an encrypted key.
    pub der: Option<Zeroizing<Vec<u8>>>,
}

pub fn blocks(file: &[u8]) -> Vec<Block> {
    let saved = Zeroizing::new(text::decode(file).text.into_owned());
    let mut text = Zeroizing::new(String::with_capacity(saved.len()));
    text.extend(text::lines(&saved).map(|(_, line)| line));
    let block = |rest: &str| {
        let (label, rest) = rest.split_once("-----")?;
        let der = rest.split_once("-----END ").and_then(|(content, _)| {
            let mut digits = Zeroizing::new(content.to_owned());
            digits.retain(|digit| !digit.is_whitespace());
            STANDARD.decode(&*digits).ok()
        });
        Some(Block { label: label.into(), der: der.map(Zeroizing::new) })
    };
    text.split("-----BEGIN ").skip(1).filter_map(block).collect()
}

/// One block, as the strictest reader wants it.
pub fn encode(label: &str, der: &[u8]) -> Vec<u8> {
    let mut pem = Vec::with_capacity(2 * der.len() + 128);
    pem.extend(format!("-----BEGIN {label}-----\n").bytes());
    for line in der.chunks(48) {
        pem.extend(Zeroizing::new(STANDARD.encode(line)).bytes().chain(*b"\n"));
    }
    pem.extend(format!("-----END {label}-----\n").bytes());
    pem
}

impl Block {
    pub fn is_key(&self) -> bool {
        self.label.ends_with("PRIVATE KEY")
    }

    pub fn is_certificate(&self) -> bool {
        matches!(&*self.label, "CERTIFICATE" | "X509 CERTIFICATE" | "TRUSTED CERTIFICATE")
    }
}

/// The file's certificates, and nothing else.
pub fn certificates(file: &[u8]) -> Vec<u8> {
    let certificates = blocks(file).into_iter().filter(Block::is_certificate);
    certificates.filter_map(|block| Some(encode("CERTIFICATE", &block.der?))).flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::tests::as_saved;

    #[test]
    fn comments_are_passed_over_and_a_block_that_is_cut_short_has_no_content() {
        let file = "# -----BEGIN OLD-----\n# b2xk\n# -----END OLD-----\n\
            -----BEGIN NEW----- \n  bm\n# ours\n\nV3\n-----END NEW-----\n-----BEGIN CUT-----\nY3V0";
        for bytes in as_saved(file) {
            let read = blocks(&bytes)
                .into_iter()
                .map(|block| (block.label, block.der.map(|der| der.to_vec())));
            assert_eq!(
                Vec::from_iter(read),
                [("NEW".into(), Some(b"new".to_vec())), ("CUT".into(), None)]
            );
        }
    }
}
